"""Pairs of raw frames, and functions of a pair that change sign when its two frames are swapped.

For a pair x, x′ with the whitened displacement u, the functions are these.

    Δ cos(nqx), Δ sin(nqx)     for a motor on a track whose sites lie 2π/q apart
    [d(x) + d(x′)] · Δx / 2    the current of the method's field d, or else the area that is swept
    u                          a steady drift
    bounded odd terms in u     steps that are longer one way than the other, as jumps give

The first have the mean zero, and serve to take the rattling within a well out of u. For any motion
along a periodic track under a constant force, they and u give the exact log ratio at every lag.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, optimize
from torch import Tensor

from torchep.data.sample import RUN_FRAMES, SAMPLE_FRAMES, spread_rows
from torchep.data.scales import Scales
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.tolerances import SINGLE, TINY

# These bound the cost: the values that are read, and the directions that get terms of their own.
_VALUES, _DIRECTIONS = 2**22, 16
# So many directions also get the terms that mix them, and a track so many harmonics.
_MIXED, _HARMONICS = 3, 3

Part = tuple[Trajectories, Callable[[Tensor], Tensor] | None]


class Odd(NamedTuple):
    """The (functions, pairs) ``values`` for each part of the data, in the order of time.

    The first ``idle`` functions have the mean zero, and the ``fitted`` ones after them a field's.
    """

    values: list[np.ndarray]
    idle: int
    fitted: int


class Pairs:
    """Runs of frames from some ``parts`` of a recording, each with a field not fitted to it.

    A coordinate along which the motion may be ``travelling`` is searched for a periodic track.
    The scales that the parts share are the same for the reversed recording. A ``thorough`` look
    takes more pairs at each lag.
    """

    def __init__(
        self, parts: Sequence[Part], scales: Scales, travelling: Sequence[int], thorough: bool
    ) -> None:
        self.fields, self.scales = [field for _, field in parts], scales
        frames = max(_VALUES // min(parts[0][0].dimensions, _DIRECTIONS) // len(parts), 1)
        self.count = max(frames // _DIRECTIONS * _MIXED * thorough, SAMPLE_FRAMES // len(parts))
        self.runs = [data.sample(frames, RUN_FRAMES) for data, _ in parts]
        self.tracks = [(axis, self._wavenumber(axis)) for axis in travelling[:_MIXED]]

    def odd(self, lag: int) -> Odd:
        """Return the functions of evenly spread pairs that lie ``lag`` frames apart."""
        ends = [self._ends(part, lag) for part in range(len(self.runs))]
        directions = self.scales.directions[:, -_DIRECTIONS:]
        moves = [directions.T @ step for _, step, _ in ends]
        squares = np.sum([u @ u.T for u in moves], 0) / max(sum(u.shape[1] for u in moves), 1)
        whitening, values = inverse_root(squares, SINGLE), []
        for (x, step, current), move in zip(ends, moves, strict=True):
            u, idle = (whitening @ move).astype(np.float32), []
            for axis, q in self.tracks:
                phases = np.exp(1j * q * np.stack([x[axis], x[axis] + step[axis]]))
                waves = [np.subtract(*phases**n) for n in range(1, _HARMONICS + 1)]
                idle += [*np.real(waves), *np.imag(waves)]
            swept = current or self._areas(x, step)
            values.append(np.array([*idle, *swept, *u, *_bounded(u)], np.float32))
        return Odd(values, len(idle), len(current))

    @torch.no_grad()
    def _ends(self, part: int, lag: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the (dim, pairs) earlier frames and displacements, and any field's current."""
        runs, field = self.runs[part], self.fields[part]
        # Pairs that overlap by more than a half tell little more.
        count = min(self.count, 2 * len(runs.x) // lag)
        rows = spread_rows(runs.lengths, [0, lag], count)
        x = runs.x.index_select(0, torch.as_tensor(rows.ravel(), device=runs.x.device))
        before, after = np.split(np.ascontiguousarray(to_host(x).T), 2, 1)
        if field is None:
            return before, after - before, []
        d = np.add(*np.split(to_host(field(x)).T, 2, 1))
        return before, after - before, [(d * (after - before)).sum(0) / 2]

    def _areas(self, x: np.ndarray, step: np.ndarray) -> list[np.ndarray]:
        scales = self.scales
        directions = scales.directions[:, : min(scales.straight, _MIXED + 1)].T
        z, u = directions @ (x - scales.positions.mean(0)[:, None]), directions @ step
        return [z[i] * u[j] - z[j] * u[i] for i, j in combinations(range(len(z)), 2)]

    def _wavenumber(self, axis: int) -> float:
        """Return the q at which the positions along ``axis`` have the largest |⟨exp(iqx)⟩|."""
        x = np.concatenate([to_host(runs.x[: _VALUES // _DIRECTIONS, axis]) for runs in self.runs])
        x, step = x - x.min(), np.abs(np.diff(x)).mean()
        width = max(step / 2, x.max() / SAMPLE_FRAMES / _DIRECTIONS, TINY)
        counts = np.bincount((x / width).astype(np.int64))
        size = fft.next_fast_len(4 * len(counts) + 64)
        # The longest waves show only where the motor has been.
        power = np.abs(fft.rfft(counts.astype(np.float32), size))[32:]
        unit, peak = 2 * np.pi / (size * width), 32 + power.argmax()
        some = x[:: len(x) // RUN_FRAMES + 1]
        found = optimize.minimize_scalar(
            lambda shift: -abs(np.exp(1j * (peak + shift) * unit * some).mean()),
            bounds=(-1, 1),
            options={"xatol": 0.01},
        )
        return float((peak + found.x) * unit)


def _bounded(u: np.ndarray) -> list[np.ndarray]:
    """Return odd functions of (rank, pairs) u that level off at ¼ and at 2."""
    squares = u * u
    wide, narrow = u / np.sqrt(4 + squares), u / np.sqrt(1 / 16 + squares)
    mixed = combinations_with_replacement(range(len(u)), 3)
    terms = mixed if len(u) <= _MIXED else ((i, i, i) for i in range(len(u)))
    return [*wide, *(wide[i] * wide[j] * wide[k] for i, j, k in terms), *narrow]
