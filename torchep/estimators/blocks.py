"""Streaming a split's blocks at a coarser stride, and weighting pairs of frames by lag."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchep.progress import tracked
from torchep.splits import Split
from torchep.trajectories import Chunk

_FRAMES = 2**14
_SOURCE_VALUES = 2**22
_CACHED_VALUES = 2**22


class Blocks:
    """The blocks of a split, as chunks of averaged frames. Small data is averaged only once."""

    def __init__(self, split: Split, progress: bool) -> None:
        self.split, self.progress = split, progress
        self._views = [split.block(index) for index in range(split.blocks)]
        self._cache: dict[int, list[tuple[int, Chunk]]] = {}

    def stream(self, stride: int, description: str) -> Iterator[tuple[int, Chunk]]:
        """Each chunk, with the index of its block."""
        data = self.split.data
        if data.steps * data.dimensions > _CACHED_VALUES * stride:
            return self._read(stride, description)
        if stride not in self._cache:
            self._cache[stride] = list(self._read(stride, description))
        return iter(self._cache[stride])

    def longest_lag(self, stride: int, wanted: int) -> int:
        """The longest lag up to ``wanted`` that the runs can afford.

        Runs too short for it are left out at every lag, or lags would compare different particles.
        """
        lengths = np.concatenate([view.lengths for view in self._views]) // stride
        steps = np.array([(lengths[lengths > lag] - 1).sum() for lag in range(wanted + 1)])
        affordable = [
            lag
            for lag in range(1, wanted + 1)
            if steps[lag] >= (0.5 * steps[1] if lag <= 3 else 0.98 * steps[3]) and steps[lag] > 0
        ]
        return max(affordable, default=1)

    def _read(self, stride: int, description: str) -> Iterator[tuple[int, Chunk]]:
        frames = min(_FRAMES, max(_SOURCE_VALUES // (stride * self.split.data.dimensions), 64))
        for index in tracked(range(len(self._views)), description, self.progress):
            for chunk in self._views[index].chunks(frames, stride):
                yield index, chunk


def usable_steps(chunk: Chunk, longest: int) -> int:
    """The steps in the runs that have pairs at the ``longest`` lag."""
    return int((chunk.lengths[chunk.lengths > longest] - 1).sum())


def pair_weights(chunk: Chunk, lag: int, longest: int, dtype: torch.dtype) -> Tensor:
    """Weights for the pairs ``x[:-lag], x[lag:]`` under which each run counts alike at every lag.

    A usable run's weights add up to its number of steps; pairs that span two runs get zero.
    """
    lengths = chunk.lengths
    weights = np.where(lengths > longest, (lengths - 1) / np.maximum(lengths - lag, 1), 0.0)
    if len(lengths) == 1:
        return chunk.x.new_full((lengths[0] - lag,), weights[0], dtype=dtype)
    per_frame = np.repeat(weights, lengths) * (chunk.remaining >= lag)
    return torch.as_tensor(per_frame[:-lag], dtype=dtype, device=chunk.x.device)
