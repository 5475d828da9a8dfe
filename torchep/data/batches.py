"""Laying a split's averaged frames out as rows of equal length, so that one call serves many.

The layout depends on the tracks' lengths alone, and each row on one block alone. So all folds can
share the rows, and no block's sums depend on another block.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchep.data.columns import by_columns
from torchep.data.sample import RUN_FRAMES
from torchep.data.splits import Split
from torchep.data.trajectories import LEAST_CHUNK_FRAMES, Runs
from torchep.devices import piece_size

# These sizes set speed and memory, and no result.
# Larger arrays leave the processor's cache, and their pages are faulted in anew each time.
_BATCH_VALUES, _WORKING_VALUES = 2**18, 2**20
# The values that are read at a time, before averaging, and those that are kept for the next pass.
_SOURCE_VALUES, KEPT_VALUES = 2**22, 2**23
# Every row has room for this many frames, and so for every lag.
_LEAST_FRAMES = 8


@dataclass(frozen=True)
class Batch:
    """Chunks of several blocks, one to a row, padded to the same length.

    Attributes:
        blocks: (rows,) the block of each row, counted among the selected ones.
        places: the same, on the device.
        x: (rows, dim, frames) positions. Time runs along the last axis, where arithmetic is fast.
        runs: the number of frames in each gap-free run, row after row. Padding is runs of one.
    """

    blocks: np.ndarray
    places: Tensor
    x: Tensor
    runs: np.ndarray
    _rows: slice
    _weights: dict[tuple[int, int], Tensor] = field(default_factory=dict)

    def weights(self, lag: int, longest: int) -> Tensor:
        """Weigh the (rows, 1, frames - lag) pairs so that each run counts alike at every lag.

        A run's weights add up to its number of steps, or to zero if it has no pair at the
        ``longest`` lag. Pairs that span two runs get zero.
        """
        if (lag, longest) not in self._weights:
            pairs = np.maximum(self.runs - lag, 0)
            values = np.zeros((len(pairs), 2), np.float32)
            values[:, 0] = (self.runs > longest) * (self.runs - 1) / np.maximum(pairs, 1)
            spread = np.repeat(values, np.column_stack([pairs, self.runs - pairs]).ravel())
            weights = torch.as_tensor(spread, device=self.x.device)
            self._weights[lag, longest] = weights.reshape(-1, 1, self.x.shape[-1])[..., :-lag]
        return self._weights[lag, longest][self._rows]


class Rows:
    """All blocks of a ``split``, as rows of frames that are each the mean of ``stride``."""

    def __init__(self, split: Split, stride: int) -> None:
        self._data, self._stride = split.data, stride
        device, dimensions = split.data.device, split.data.dimensions
        room = min(_SOURCE_VALUES // stride, _BATCH_VALUES // 2) // dimensions
        most = min(RUN_FRAMES, max(room, LEAST_CHUNK_FRAMES))
        self._runs: list[Runs] = []
        counts = []
        for block in map(split.block, range(split.blocks)):
            # Rows of about equal length need little padding.
            total = max(int((block.lengths // stride).sum()), 1)
            rows = list(block._pieces(math.ceil(total / math.ceil(total / most)), stride))
            self._runs += rows
            counts.append(len(rows))
        self._blocks = np.repeat(np.arange(split.blocks), counts)
        self._frames = np.array([runs.lengths.sum() // stride for runs in self._runs], np.int64)
        values = min(
            piece_size(device, _BATCH_VALUES), piece_size(device, _SOURCE_VALUES) // stride
        )
        self._together = max(values // (dimensions * int(self._frames.max(initial=1))), 1)
        self._keeps = self._frames.sum() * dimensions <= piece_size(device, KEPT_VALUES)
        self._kept: dict[int, Batch] = {}

    def batches(self, mask: np.ndarray, width: int, every: int) -> Iterator[Batch]:
        """Yield one in ``every`` rows of each block in ``mask``.

        A batch has few enough rows to hold ``width`` computed values for each frame.
        """
        place = np.arange(len(self._blocks)) - np.searchsorted(self._blocks, self._blocks)
        wanted = mask[self._blocks] & (place % every == 0)
        skipped = np.cumsum(~mask)
        if not wanted.any():
            # No run is two strides long. Padding alone gives sums of the right shapes.
            x = self._data._rows(0, 1).T.repeat(1, 1, _LEAST_FRAMES)
            zero = torch.zeros(1, dtype=torch.int64, device=x.device)
            yield Batch(np.zeros(1, int), zero, x, np.ones(_LEAST_FRAMES, int), slice(None))
        for batch, chosen in self._stacks(wanted, self._keeps and every == 1):
            room = piece_size(batch.x.device, _WORKING_VALUES)
            size = max(room // (max(width, 1) * batch.x.shape[-1]), 1)
            # A stretch of rows holds no skipped block, so that one offset renumbers all of it.
            offsets = np.where(chosen, skipped[batch.blocks], -1)
            edges = np.flatnonzero(np.diff(offsets, prepend=-2, append=-2)).tolist()
            for first, last in pairwise(edges):
                if (offset := int(offsets[first])) < 0:
                    continue
                for rows in (slice(a, min(a + size, last)) for a in range(first, last, size)):
                    blocks, places = batch.blocks[rows] - offset, batch.places[rows] - offset
                    yield replace(batch, blocks=blocks, places=places, x=batch.x[rows], _rows=rows)

    def _stacks(self, wanted: np.ndarray, keep: bool) -> Iterator[tuple[Batch, np.ndarray]]:
        """Yield batches that hold the ``wanted`` rows, each with a mask of those."""
        rows = np.arange(len(wanted)) if keep else np.flatnonzero(wanted)
        for start in range(0, len(rows), self._together):
            group = rows[start : start + self._together]
            if not keep:
                yield self._stacked(group.tolist()), wanted[group]
            elif wanted[group].any():
                if start not in self._kept:
                    self._kept[start] = self._stacked(group.tolist())
                yield self._kept[start], wanted[group]

    def _stacked(self, rows: Sequence[int]) -> Batch:
        joined = Runs(*map(np.concatenate, zip(*(self._runs[row] for row in rows), strict=True)))
        filled = self._frames[rows].tolist()
        frames = max(_LEAST_FRAMES, *filled)
        chunks = self._data._read(joined).averaged(self._stride).x.split(filled)
        pieces, runs = [], []
        for row, x in zip(rows, chunks, strict=True):
            pieces += [x, x[-1:].expand(frames - len(x), -1)]
            runs += [self._runs[row].lengths // self._stride, np.ones(frames - len(x), np.int64)]
        x = by_columns(torch.cat(pieces).unflatten(0, (len(rows), frames))).mT
        blocks = self._blocks[rows]
        places = torch.as_tensor(blocks, device=x.device)
        return Batch(blocks, places, x, np.concatenate(runs), slice(None))
