"""Some of a split's blocks, streamed as batches of averaged frames.

A method is handed ``Blocks``, and can narrow them but never widen them. That is how a fit is kept
from its held-out data.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.data.batches import KEPT_VALUES, Batch, Rows
from torchep.data.splits import Split
from torchep.data.trajectories import LEAST_CHUNK_FRAMES, Trajectories
from torchep.devices import all_to_host, piece_size, widest_float
from torchep.stats.delta import Sums
from torchep.stats.significance import distant_pairs

# Frames are mapped so many values at a time, which sets speed and memory, and no result.
_MAPPED_VALUES = 2**14


class Blocks:
    """The blocks of a split that ``mask`` marks, or all of them.

    Attributes:
        data: their trajectories.
        joined: (blocks - 1,) whether a block continues the track of the one before it.
    """

    def __init__(self, split: Split, mask: np.ndarray | None = None) -> None:
        self._split = split
        self._mask = np.ones(split.blocks, bool) if mask is None else mask
        self._indices = np.flatnonzero(self._mask)
        self.data: Trajectories = split.select(self._mask)
        self.joined = split.joined[self._indices[:-1]] & (np.diff(self._indices) == 1)
        # A block's averaged frames and sums depend on that block alone, so selections share them.
        self._rows: dict[int, Rows] = {}
        self._shared: dict[Hashable, Sums] = {}
        self._mapped: dict[Hashable, Blocks] = {}

    def __len__(self) -> int:
        return len(self._indices)

    @cached_property
    def pairs(self) -> np.ndarray:
        """The (blocks, blocks) mask of pairs that are far enough apart to be independent."""
        return distant_pairs(self.joined)

    @cached_property
    def far_pairs(self) -> np.ndarray:
        """The mask of those ``pairs`` that lie at least a third of all the blocks apart."""
        places = np.arange(len(self))
        return self.pairs & (3 * np.abs(places - places[:, None]) >= len(self))

    def select(self, mask: np.ndarray) -> "Blocks":
        """Keep the blocks that ``mask``, which has one entry for each of the split's, marks."""
        chosen = Blocks(self._split, self._mask & mask)
        chosen._rows, chosen._shared, chosen._mapped = self._rows, self._shared, self._mapped
        return chosen

    @property
    def split(self) -> Split:
        """The whole split, which a selection does not give away."""
        assert self._mask.all()
        return self._split

    def training(self, fold: int) -> "Blocks":
        """Return the blocks that ``fold`` may learn from, in its own coordinates."""
        return self._seen_by(fold).select(self._split.training(fold))

    def held_out(self, fold: int) -> "Blocks":
        """Return the blocks that ``fold`` measures, in its own coordinates."""
        return self._seen_by(fold).select(self._split.held_out(fold))

    def _seen_by(self, fold: int) -> "Blocks":
        split = self._split.seen_by(fold)
        return self if split is self._split else Blocks(split, self._mask)

    def held_back(self) -> tuple["Blocks", "Blocks"]:
        """Part the blocks into those to fit and those to validate on."""
        fitting, validation = self._split.held_back(self._mask)
        return self.select(fitting), self.select(validation)

    @property
    def validation(self) -> np.ndarray:
        """The (blocks,) mask of those that ``held_back`` keeps for validation."""
        return self._split.held_back(self._mask)[1][self._mask]

    def parts(self, count: int) -> list["Blocks"]:
        """Part the blocks into ``count`` consecutive shares."""
        every = np.arange(len(self._mask))
        return [self.select(np.isin(every, part)) for part in np.array_split(self._indices, count)]

    def mapped(self, function: Callable[[Tensor], Tensor], dimensions: int) -> "Blocks":
        """Return the same blocks in other coordinates, given by a ``function`` of (n, dim) rows."""
        if function not in self._mapped:
            data = self._split.data
            frames: Any = _Mapped(data, function, (data.frames.shape[0], dimensions))
            if math.prod(frames.shape) <= piece_size(data.device, KEPT_VALUES):
                frames = frames[0 : frames.shape[0]]
            data = replace(data, frames=frames, period=(None,) * dimensions, names=())
            self._mapped[function] = Blocks(self._split.holding(data))
        return self._mapped[function].select(self._mask)

    def shares_frames_with(self, other: "Blocks") -> bool:
        """Whether both are selections of the same values. Each fold of a movie has its own."""
        return self._split is other._split

    def __and__(self, other: "Blocks") -> "Blocks":
        return self.select(other._mask)

    def longest_lag(self, stride: int, wanted: int) -> int:
        """Return the longest lag up to ``wanted`` that runs with half of the steps can afford.

        Runs too short for it are left out at every lag, or lags would compare different particles.
        The last lag adds little, so it may cost only a fiftieth of the steps.
        """
        lengths = self.data.lengths // stride
        steps = np.array([(lengths[lengths > lag] - 1).sum() for lag in range(1, wanted + 1)])
        needed = np.append(np.full(wanted - 1, steps[0] / 2), 0.98 * steps[-2])
        return max(int(np.cumprod((steps >= needed) & (steps > 0)).sum()), 1)

    def sums(
        self, measure: Callable[[Batch], dict[str, Tensor]], stride: int, width: int, every: int = 1
    ) -> Sums:
        """Add up the (rows, ...) values that ``measure`` gives for each batch, block by block.

        Batches leave room for ``width`` computed values, such as features, for each frame. Of each
        block's rows, only one in ``every`` is read.
        """
        if stride not in self._rows:
            self._rows[stride] = Rows(self._split, stride)
        totals: dict[str, Tensor] = {}
        wide = widest_float(self.data.device)
        with torch.no_grad():
            for batch in self._rows[stride].batches(self._mask, width, every):
                for name, values in measure(batch).items():
                    if name not in totals:
                        totals[name] = values.new_zeros(len(self), *values.shape[1:], dtype=wide)
                    totals[name].index_add_(0, batch.places, values.to(wide))
        return dict(zip(totals, all_to_host(totals.values()), strict=True))

    def shared(self, sums: Callable[..., Sums], *arguments: Hashable) -> Sums:
        """Return ``sums(self, *arguments)``, from one pass that serves every selection.

        A block's sums must depend on that block alone.
        """
        if (sums, arguments) not in self._shared:
            everything = Blocks(self._split)
            everything._rows = self._rows
            self._shared[sums, arguments] = sums(everything, *arguments)
        return {name: values[self._mask] for name, values in self._shared[sums, arguments].items()}

    def with_history(self, steps: int) -> Iterator[Trajectories]:
        """Yield each block, led in by up to ``steps`` of the block before it in the same track.

        A gap of one block parts a fold from its training data, so no held-out step is reached.
        """
        return (self._split.block(index, steps) for index in self._indices.tolist())

    def origin(self) -> Tensor:
        """Return a (dim,) position from which to measure, so that an offset costs no precision.

        It lies in the last block, which the first fold, whose model is saved, never holds out.
        """
        return self._split.first_frame(self._split.blocks - 1)[0]

    def first_frames(self) -> Tensor:
        """Return the (blocks, dim) positions at which the blocks begin."""
        return torch.cat([self._split.first_frame(index) for index in self._indices.tolist()])


@dataclass(frozen=True)
class _Mapped:
    """Frames that are mapped as they are read."""

    data: Trajectories
    function: Callable[[Tensor], Tensor]
    shape: tuple[int, int]

    @torch.no_grad()
    def __getitem__(self, rows: slice) -> Tensor:
        size = piece_size(self.data.device, _MAPPED_VALUES) // self.data.dimensions
        pieces = self.data._rows(rows.start, rows.stop).split(max(size, LEAST_CHUNK_FRAMES))
        return torch.cat([self.function(piece) for piece in pieces])
