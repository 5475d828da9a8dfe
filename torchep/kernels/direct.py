"""Exact sums of the Epanechnikov kernel, for data too small or too sparse for a grid."""

import numpy as np
import torch
from torch import Tensor, nn

# Positions are halved, to shed distant sources, until this few of them or of their pairs are left.
_LEAF_ROWS, _LEAF_PAIRS = 16, 2**18
_PAIRS = 2**16


class DirectSum(nn.Module):
    """Σ_i Π_j max(1 - (z_j - z_ij)², 0) values_i, skipping the sources that are out of reach.

    Positions are in bandwidths. Call ``add`` for each batch of sources, then ``finish`` once.
    """

    def __init__(self, circumference: np.ndarray) -> None:
        super().__init__()
        self.circumference = circumference
        self._batches: list[tuple[Tensor, Tensor]] = []

    def add(self, z: Tensor, values: Tensor) -> None:
        """Keep (channels, n) ``values`` at (rank, n) positions."""
        self._batches.append((z.T.float(), values.T.float()))

    def finish(self) -> None:
        sources, values = (torch.cat(parts) for parts in zip(*self._batches, strict=True))
        self._batches = []
        for axis in np.flatnonzero(np.isfinite(self.circumference)):
            turn = self.circumference[axis]
            near_seam = sources[:, axis].abs() > turn / 2 - 1
            images = sources[near_seam]
            images[:, axis] -= turn * images[:, axis].sign()
            sources, values = torch.cat([sources, images]), torch.cat([values, values[near_seam]])
        self.sources: Tensor = nn.Buffer(sources)
        self.values: Tensor = nn.Buffer(values)

    def forward(self, z: Tensor) -> Tensor:
        """(rank, n) positions -> (channels, n) sums."""
        points = z.T.float().nan_to_num().contiguous()
        sums = self.values.new_zeros(len(points), self.values.shape[1])
        pending = [(torch.arange(len(points), device=z.device), self.sources, self.values)]
        while pending and len(points):
            rows, sources, values = pending.pop()
            here = points[rows]
            low, high = here.aminmax(dim=0)
            near = ((sources - (low + high) / 2).abs() - (high - low) / 2).amax(1) < 1
            kept = near.nonzero()[:, 0]
            sources, values = sources.index_select(0, kept), values.index_select(0, kept)
            if len(rows) <= _LEAF_ROWS or len(rows) * len(sources) <= _LEAF_PAIRS:
                sums[rows] = _all_pairs(here, sources, values)
            else:
                halves = rows[here[:, (high - low).argmax()].argsort()].chunk(2)
                pending += [(half, sources, values) for half in halves]
        return sums.T


def _all_pairs(points: Tensor, sources: Tensor, values: Tensor) -> Tensor:
    sums = values.new_zeros(len(points), values.shape[1])
    one, size = values.new_ones(()), max(_PAIRS // len(points), 1)
    pieces = sources.T.contiguous().split(size, 1)
    for columns, part in zip(pieces, values.split(size), strict=True):
        kernel = one
        for here, there in zip(points.T, columns, strict=True):
            apart = here[:, None] - there
            kernel = torch.addcmul(one, apart, apart, value=-1).relu_() * kernel
        sums = sums.addmm(kernel, part)
    return sums
