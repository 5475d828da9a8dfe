"""Sums of a separable kernel in linear time: bin onto a grid, filter each axis, interpolate.

Positions are in bandwidths. Binning and interpolation are linear on simplices, so a point touches
rank + 1 nodes where multilinear weights would touch 2^rank.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor, nn

from torchep.devices import all_to_device, widest_float

# Node numbers are computed in float32, which is exact up to here.
MOST_NODES = 2**24
_MOST_NODES_PER_AXIS = 1024
_MOST_NODES_IN_FLOAT64 = 2**19


@dataclass(frozen=True)
class Box:
    """Where the data lies. ``circumference`` is infinite along an axis that is no angle."""

    low: np.ndarray
    high: np.ndarray
    circumference: np.ndarray

    @property
    def closed(self) -> np.ndarray:
        """Whether each axis is an angle on which the kernel reaches round the whole circle."""
        return self.high - self.low + 2 > self.circumference

    @property
    def widths(self) -> np.ndarray:
        return np.where(self.closed, self.circumference, np.maximum(self.high - self.low, 1))

    def resolution(self, nodes: int) -> float:
        """Return how many cells fit in a bandwidth, on a grid with this many nodes."""
        widths = self.widths
        resolution = min(
            (nodes / widths.prod()) ** (1 / len(widths)), (_MOST_NODES_PER_AXIS - 1) / widths.max()
        )
        while math.prod(self.shape(resolution)) > nodes:
            resolution *= 0.99
        return float(resolution)

    def shape(self, resolution: float) -> tuple[int, ...]:
        return tuple(math.ceil(resolution * width) + 1 for width in self.widths)


class GridSum(nn.Module):
    """Σ_i K(z - z_i) values_i. Points beyond the box count as lying on its surface.

    Call ``add`` for each batch of sources, then ``finish`` once. With ``nearest``, a source goes
    whole to its nearest node. That is several times as fast and smooths as much, but misses a
    source's weight on itself, so it serves only for sums at other points.
    """

    def __init__(
        self,
        box: Box,
        resolution: float,
        channels: int,
        device: torch.device,
        nearest: bool = False,
    ) -> None:
        super().__init__()
        self.shape, self.closed, self.nearest = box.shape(resolution), box.closed, nearest
        cells, nodes = np.array(self.shape) - 1, math.prod(self.shape)
        self.spacing = box.widths / cells
        low = np.where(box.closed, -box.circumference / 2, box.low)
        columns = low, 1 / self.spacing, cells - 1e-3, nodes // np.cumprod(self.shape)
        tensors = all_to_device((column[:, None] for column in columns), device, torch.float32)
        self.low, self.inverse_spacing, self.last, self.strides = map(nn.Buffer, tensors)
        # A coarse grid's nodes collect too many points each for float32.
        dtype = widest_float(device) if nodes <= _MOST_NODES_IN_FLOAT64 else torch.float32
        self.table: Tensor = nn.Buffer(torch.zeros(channels, nodes, dtype=dtype, device=device))

    def add(self, z: Tensor, values: Tensor) -> None:
        """Bin (channels, n) ``values`` at (rank, n) positions."""
        nodes, weights = self._nearest(z) if self.nearest else self._simplices(z)
        for row, value in zip(self.table, values, strict=True):
            row.scatter_add_(0, nodes, (weights * value).view(-1).to(row.dtype))

    def finish(self, taps: Callable[[float], np.ndarray] | None = None) -> None:
        """Filter the binned values; ``taps`` gives the kernel at 0, 1, ... cells of some width."""
        taps = taps or partial(epanechnikov_taps, nearest=self.nearest)
        axes = zip(self.spacing, self.shape, self.closed, strict=True)
        matrices = (_filter(taps(spacing), nodes, closed) for spacing, nodes, closed in axes)
        filters = all_to_device(matrices, self.table.device, self.table.dtype)
        spare = torch.empty_like(self.table[0])
        for row in self.table:
            source, target = row, spare
            # Each product filters the last axis and moves it to the front.
            for matrix in reversed(filters):
                nodes = len(matrix)
                torch.mm(matrix, source.view(-1, nodes).T, out=target.view(nodes, -1))
                source, target = target, source
            if source is spare:
                row.copy_(spare)
        self.table = self.table.float()

    def forward(self, z: Tensor) -> Tensor:
        """(rank, n) positions -> (channels, n) sums."""
        nodes, weights = self._simplices(z)
        corners = (row.index_select(0, nodes).view_as(weights) for row in self.table)
        return torch.stack([(values * weights).sum(0) for values in corners])

    def _in_cells(self, z: Tensor) -> Tensor:
        u = ((z.float() - self.low) * self.inverse_spacing).nan_to_num().clamp_min(0)
        return u.minimum(self.last)

    def _nearest(self, z: Tensor) -> tuple[Tensor, float]:
        return (self._in_cells(z).round() * self.strides).sum(0).long(), 1.0

    def _simplices(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the flat indices of the nodes around each position, and their weights.

        Each position has rank + 1 nodes, so the weights have the shape (rank + 1, n).

        A simplex starts at the nearest node whose indices are all even, and takes one step along
        each axis, farthest first. Neighbouring cells are thus mirror images, and no diagonal of the
        grid is smoothed more than another.
        """
        u = self._in_cells(z)
        start = (u / 2).round() * 2
        offset = u - start
        distance, step = list(offset.abs()), list(offset.sign() * self.strides)
        # An insertion sort of whole rows is several times as fast as torch.sort on so few.
        for end in range(1, len(z)):
            for i in range(end, 0, -1):
                first, second = distance[i - 1], distance[i]
                exchange = (step[i] - step[i - 1]) * (second - first).sign().clamp_min(0)
                distance[i - 1], distance[i] = first.maximum(second), first.minimum(second)
                step[i - 1], step[i] = step[i - 1] + exchange, step[i] - exchange
        nodes = [(start * self.strides).sum(0)]
        for stride in step:
            nodes.append(nodes[-1] + stride)
        gaps = (a - b for a, b in pairwise(distance))
        weights = torch.stack([1 - distance[0], *gaps, distance[-1]])
        return torch.stack(nodes).view(-1).long(), weights


def epanechnikov_taps(spacing: float, nearest: bool = False) -> np.ndarray:
    """The filter that, with binning before it and interpolation after, is closest to 1 - z².

    Those two steps smooth with a cubic B-spline. The fit keeps the kernel's area and variance,
    which set the smoothing bias, and its peak, which sets a step's weight on itself. No tap is
    negative, so that a regression's denominator cannot change sign. In square cells, each of the
    two steps adds the variance 1/6, and binning to the ``nearest`` node only 1/12.
    """
    offsets = np.arange(math.floor(1 / spacing) + 1) * spacing
    copies = np.where(offsets > 0, 2.0, 1.0)
    z = np.linspace(0, 1 + 2 * spacing, 16 * len(offsets))[:, None]
    splines = (_b_spline((z - offsets) / spacing) + _b_spline((z + offsets) / spacing)) * copies / 2
    area = copies * spacing * 3 / 4
    variance = area * (offsets**2 + spacing**2 / (4 if nearest else 3)) * 5
    weights = np.array([1e3, 1e2, 10.0]) * math.sqrt(len(z))
    kept = np.stack([area, variance, splines[0]]) * weights[:, None]
    kernel = np.maximum(1 - z[:, 0] ** 2, 0)
    return nnls(np.vstack([splines, kept]), np.concatenate([kernel, weights]))[0]


def _b_spline(u: np.ndarray) -> np.ndarray:
    return (np.maximum(2 - np.abs(u), 0) ** 3 - 4 * np.maximum(1 - np.abs(u), 0) ** 3) / 6


def _filter(taps: np.ndarray, nodes: int, closed: bool) -> np.ndarray:
    """Return the filter along one axis as a matrix.

    On a closed axis, the last node is the first one again.
    """
    apart = np.abs(np.subtract.outer(np.arange(nodes), np.arange(nodes)))
    if closed:
        apart = np.minimum(apart, nodes - 1 - apart)
    return np.append(taps, 0)[np.minimum(apart, len(taps))]
