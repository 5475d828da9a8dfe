"""Cutting trajectories into blocks and folds. The cuts depend on the tracks' lengths alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from torch import Tensor

from torchep.data.trajectories import Trajectories, counting, distinct
from torchep.errors import InputError

LEAST_STEPS = 100
# So many blocks give an error bar to within a tenth, and a gap costs only one of them.
BLOCKS = 60
_LEAST_BLOCK_STEPS = 5
# Ten blocks that agree give a p-value well below 0.05, and four steps hold three lags.
_LEAST_WIDE_BLOCKS, _LEAST_WIDE_BLOCK_STEPS = 10, 4
_VALIDATION_EVERY, _LEAST_PAIRED = 5, 5
# A cut moves this share of a part to reach a track's edge. At a half, two cuts could meet.
_MOST_SHIFT = 0.42


@dataclass(frozen=True)
class Split:
    """Consecutive blocks of steps, grouped into consecutive folds.

    Cuts fall between tracks wherever that keeps the parts about equal. Where a cut falls inside a
    track, the block next to the held-out fold is a gap that the fold does not train on.

    Attributes:
        edges: (blocks + 1,) the first step of each block, counting steps through all tracks.
        fold: (blocks,) the fold in which each block is held out.
        joined: (blocks - 1,) whether a block and the next one share a track.
        views: the data in each fold's own coordinates, if those differ. ``data`` is the first.
    """

    data: Trajectories
    edges: np.ndarray
    fold: np.ndarray
    joined: np.ndarray
    views: tuple[Trajectories, ...] = ()

    @property
    def folds(self) -> int:
        return int(self.fold[-1]) + 1

    @property
    def blocks(self) -> int:
        return len(self.fold)

    @property
    def steps(self) -> np.ndarray:
        """The number of steps in each block."""
        return np.diff(self.edges)

    def seen_by(self, fold: int) -> "Split":
        """The same split, in the coordinates that ``fold`` works in."""
        return self.holding(self.views[fold]) if fold and len(self.views) > 1 else self

    def holding(self, *views: Trajectories) -> "Split":
        """The same cuts through other values: one set for all folds, or one for each."""
        return replace(self, data=self.data._with_frames(views[0]), views=views)

    def held_out(self, fold: int) -> np.ndarray:
        """A mask of the blocks that ``fold`` measures."""
        return self.fold == fold

    def apart_from(self, blocks: np.ndarray) -> np.ndarray:
        """A mask of the blocks that neither are among ``blocks`` nor touch one in a track."""
        near = blocks.copy()
        near[1:] |= blocks[:-1] & self.joined
        near[:-1] |= blocks[1:] & self.joined
        return ~near

    def training(self, fold: int) -> np.ndarray:
        """A mask of the blocks that ``fold`` may learn from, validation included."""
        return self.apart_from(self.held_out(fold))

    def held_back(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Part the masked ``blocks`` into those to fit and the last fifth, to validate on."""
        indices = np.flatnonzero(blocks)
        validation = np.zeros_like(blocks)
        validation[indices[-max(len(indices) // _VALIDATION_EVERY, 1) :]] = True
        return blocks & self.apart_from(validation), validation

    def select(self, blocks: np.ndarray) -> Trajectories:
        """The data in the masked blocks; neighbouring blocks stay joined."""
        flips = np.flatnonzero(np.diff(blocks, prepend=False, append=False))
        return self._between(self.edges[flips[::2]], self.edges[flips[1::2]])

    def block(self, index: int, history: int = 0) -> Trajectories:
        """One block, and up to ``history`` steps of the one before, if no gap comes between."""
        if (index, history) not in self._blocks:
            self._blocks[index, history] = self._block(index, history)
        return self._blocks[index, history]

    @cached_property
    def _blocks(self) -> dict[tuple[int, int], Trajectories]:
        return {}

    def _block(self, index: int, history: int) -> Trajectories:
        first = self.edges[index : index + 1]
        if history and index:
            segment = np.searchsorted(self._segment_edges, first, side="right") - 1
            earliest = np.maximum(self._segment_edges[segment], self.edges[index - 1] + 1)
            first = np.maximum(first - history, earliest)
        return self._between(first, self.edges[index + 1 : index + 2])

    def first_frame(self, index: int) -> Tensor:
        """Return the (1, dim) position at which a block begins."""
        segment = np.searchsorted(self._segment_edges, self.edges[index], side="right") - 1
        row = self.data.starts[segment] + self.edges[index] - self._segment_edges[segment]
        return self.data._rows(row, row + 1)

    @cached_property
    def _segment_edges(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.data.lengths - 1)])

    def _between(self, first: np.ndarray, last: np.ndarray) -> Trajectories:
        edges = self._segment_edges
        low = np.searchsorted(edges, first, side="right") - 1
        count = np.searchsorted(edges, last, side="left") - low
        segments = np.repeat(low, count) + counting(count)
        begin = np.maximum(np.repeat(first, count), edges[segments])
        end = np.minimum(np.repeat(last, count), edges[segments + 1])
        offset = self.data.starts[segments] - edges[segments]
        return self.data.ranges(segments, offset + begin, offset + end + 1)


def shared_folds(folds: int, ample: bool) -> list[list[int]]:
    """Group the folds that one model serves: with ``ample`` data, those after the first in pairs.

    A pair's model learns from neither of its folds. With fewer than five, that leaves too little.
    """
    size = 2 if ample and folds >= _LEAST_PAIRED else 1
    return [[0], *(list(range(f, min(f + size, folds))) for f in range(1, folds, size))]


def split(data: Trajectories, folds: int, wide: bool = False) -> Split:
    """Cut ``data`` into ``folds`` folds of several blocks each.

    ``wide`` frames hold many units, and so much data that fewer of them will do.
    """
    fewest = max(-(-_LEAST_WIDE_BLOCKS // folds), 2) if wide else 4
    least = max(LEAST_STEPS, fewest * _LEAST_BLOCK_STEPS * folds)
    if wide:
        least = fewest * _LEAST_WIDE_BLOCK_STEPS * folds
    if data.steps < least:
        raise InputError(
            f"Too little data: {data.steps} steps between consecutive frames, and at least {least} "
            "are needed to hold some out. Record longer, or pass more tracks."
        )
    ends = np.cumsum(data.lengths - 1)
    track_edges = distinct(np.append(0, ends[np.diff(data.track, append=-1) != 0]))
    per_fold = max(min(BLOCKS, data.steps // (2 * _LEAST_BLOCK_STEPS)) // folds, fewest)
    fold_edges = _cuts(0, data.steps, folds, track_edges)
    starts = [_cuts(a, b, per_fold, track_edges)[:-1] for a, b in pairwise(fold_edges)]
    edges = np.append(np.concatenate(starts), data.steps)
    fold = np.repeat(np.arange(folds), [len(s) for s in starts])
    return Split(
        data, edges, fold, track_edges[np.searchsorted(track_edges, edges[1:-1])] != edges[1:-1]
    )


def _cuts(first: int, last: int, parts: int, track_edges: np.ndarray) -> np.ndarray:
    """Edges of about equal parts, each moved to a track's edge if one is near."""
    ideal = np.linspace(first, last, parts + 1).round().astype(np.int64)
    after = np.searchsorted(track_edges, ideal).clip(1, len(track_edges) - 1)
    left, right = track_edges[after - 1], track_edges[after]
    nearest = np.where(ideal - left <= right - ideal, left, right)
    reach = _MOST_SHIFT * (last - first) / parts
    cuts = np.where(np.abs(nearest - ideal) <= reach, nearest, ideal)
    cuts[[0, -1]] = first, last
    return np.unique(cuts)
