"""Where a current arises: in which cell of space, and at which wavenumber.

The cells of a grid are its sites. Particles are sorted into cells by the midpoint of their step,
which the reversed step shares.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchep.data.layouts import Arranged, Grid
from torchep.methods.units.frames import LAGS, Stretch

# Each size of cell is so many times as wide as the last.
_GROWTH = 4
# Particles get about one cell each, and at most so many along an axis.
_MOST_CELLS = 16
# A map has at most so many bins in all, and a spectrum so many shells.
_MOST_BINS, _MOST_SHELLS = 2**14, 128


@dataclass(frozen=True, eq=False)
class Places:
    """The cells of ``data``, and the ``fold`` in which each of its blocks is held out.

    Attributes:
        ends: (axes, 2) the stretch of each axis that the cells of particles cover.
    """

    data: Arranged
    fold: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, data: Arranged, fold: np.ndarray, positions: np.ndarray) -> "Places":
        """``positions`` is a (n, components) sample of the units' values."""
        if isinstance(data, Grid):
            return cls(data, fold, np.array([(0, n) for n in data.shape[1:]]))
        ends = np.quantile(positions[:, : len(data.box)], [0.001, 0.999], axis=0).T
        ends[:, 1] += ends[:, 0] == ends[:, 1]
        boxed = [(0, length) if length else e for length, e in zip(data.box, ends, strict=True)]
        return cls(data, fold, np.array(boxed))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        if isinstance(self.data, Grid):
            return self.data.shape[1:]
        axes = len(self.ends)
        return (int(np.clip(round(self.data.units ** (1 / axes)), 4, _MOST_CELLS)),) * axes

    @cached_property
    def binning(self) -> int:
        """How many cells along each axis make one bin of the map."""
        return int(np.ceil((np.prod(self.shape) / _MOST_BINS) ** (1 / len(self.shape))))

    def cells(self, values: Tensor, stretch: Stretch, earlier: slice, moves: Tensor) -> Tensor:
        """Sum the (n, frames, units) ``values`` of some ``moves`` into (n, frames, *shape)."""
        if isinstance(self.data, Grid):
            return values.unflatten(2, self.shape)
        middle = self.data.by_unit(stretch.x[earlier]) + moves * stretch.step[:, None, None] / 2
        index = torch.zeros_like(values[0])
        for x, (low, high), count, wraps in zip(
            middle[: len(self.ends)], self.ends.tolist(), self.shape, self.data.box, strict=True
        ):
            cell = ((x - low) * (count / (high - low))).float().nan_to_num().floor()
            index = index * count + (cell % count if wraps else cell.clamp(0, count - 1))
        sums = values.new_zeros(*values.shape[:2], int(np.prod(self.shape)))
        return sums.scatter_add_(2, index.long().expand_as(values), values).unflatten(2, self.shape)

    def ever_larger(self, cells: Tensor) -> Iterator[Tensor]:
        """Yield the sums over ever larger groups of ``cells``, up to the whole frame."""
        while max(cells.shape[2:]) > 1:
            yield (cells := merged(cells, _GROWTH, len(self.shape)))

    def mapped(self, cells: Tensor) -> Tensor:
        """Sum (frames, *shape) values over time, and into the bins of the map."""
        return merged(cells.sum(0), self.binning, len(self.shape))

    def spectrum(self, g: Tensor, stretch: Stretch) -> dict[str, Tensor]:
        """Return the (lags, shells) currents of a grid's field ``g``, by Parseval's theorem."""
        if not isinstance(self.data, Grid):
            return {}
        steps, exists = stretch.steps
        axes = list(range(2, 2 + len(self.shape)))
        field, steps = (
            torch.view_as_real(torch.fft.rfftn(v.unflatten(2, self.shape), dim=axes)).flatten(2)
            for v in (g, steps)
        )
        # A frame is whole or missing, so one site tells which steps exist.
        modes = _Modes(stretch.data, stretch.x, stretch.old, stretch.step, (steps, exists[:, :1]))
        currents = [
            ((field[:, earlier] + field[:, later]) * moves).sum((0, 1)).reshape(-1, 2).sum(1)
            for earlier, later, moves, _ in modes.lagged(LAGS)
        ]
        _, shell, weight = self.shells
        terms = torch.stack(currents) * g.new_tensor(weight / 2)
        index = torch.as_tensor(shell, device=g.device)
        return {"spectrum": g.new_zeros(LAGS, shell.max() + 1).index_add_(1, index, terms)}

    @cached_property
    def shells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each shell's wavenumber, and each mode's shell and its weight in a sum over sites."""
        sides = list(zip(self.data.box, self.shape, strict=True))
        usual = next((length / n for length, n in sides if length), 1.0)
        lengths = [length or usual * n for length, n in sides]
        *others, last = self.shape
        counts = [*(np.fft.fftfreq(n, 1 / n) for n in others), np.arange(last // 2 + 1)]
        grids = np.meshgrid(*counts, indexing="ij")
        q = 2 * np.pi * np.sqrt(sum((k / n) ** 2 for k, n in zip(grids, lengths, strict=True)))
        width = 2 * np.pi / max(lengths)
        width *= max(np.ceil(q.max() / width / _MOST_SHELLS - 1e-9), 1)
        shell = np.round(q / width).astype(np.int64).ravel()
        # The transform of real values holds one of each two modes that mirror each other.
        weight = np.where((grids[-1] == 0) | (2 * grids[-1] == last), 1, 2) / np.prod(self.shape)
        return width * np.arange(shell.max() + 1), shell, weight.ravel()


@dataclass(frozen=True)
class _Modes(Stretch):
    """A stretch whose steps are those of its Fourier modes."""

    transformed: tuple[Tensor, Tensor]

    @property
    def steps(self) -> tuple[Tensor, Tensor]:
        return self.transformed


def merged(cells: Tensor, size: int, axes: int) -> Tensor:
    """Sum groups of ``size`` neighbours along each of the last ``axes``."""
    for axis in range(cells.ndim - axes, cells.ndim if size > 1 else 0):
        parts = [cells[(*[slice(None)] * axis, slice(i, None, size))] for i in range(size)]
        cells = parts[0].clone()
        for part in parts[1:]:
            cells.narrow(axis, 0, part.shape[axis]).add_(part)
    return cells
