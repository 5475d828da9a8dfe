"""Pairs of raw frames, and functions of a pair that change sign when its two frames are swapped.

For a pair x, x′ with the whitened displacement u, the functions are these.

    Δ cos(nqx), Δ sin(nqx)     for a motor on a track whose sites lie 2π/q apart
    [d(x) + d(x′)] · Δx / 2    the current of the method's field d, or else the area that is swept
    u                          a steady drift
    bounded odd terms in u     steps that are longer one way than the other, as jumps give

The first have the mean zero, and serve to take the rattling within a well out of u. For any motion
along a periodic track under a constant force, they and u give the exact log ratio at every lag.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, optimize
from torch import Tensor

from torchep.currents import rows_at_once
from torchep.data.columns import row_sums
from torchep.data.sample import RUN_FRAMES, SAMPLE_FRAMES, spread_rows
from torchep.data.scales import Scales
from torchep.data.trajectories import CHUNK_VALUES, Trajectories
from torchep.devices import piece_size, to_host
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


class _Ends(NamedTuple):
    """The (n, pairs) displacements, currents or areas, and earlier and later places on a track."""

    moves: np.ndarray
    swept: np.ndarray
    before: np.ndarray
    after: np.ndarray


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
        self.table = self.runs[0].x.new_tensor(np.c_[scales.positions.mean(0), scales.directions])
        self.axes = list(travelling[:_MIXED])
        self.wavenumbers = [self._wavenumber(axis) for axis in self.axes]

    def odd(self, lags: Sequence[int]) -> Iterator[Odd]:
        """Yield the functions of evenly spread pairs that lie each of the ``lags`` apart."""
        for ends in zip(*(self._ends(part, lags) for part in range(len(self.runs))), strict=True):
            squares = np.sum([end.moves @ end.moves.T for end in ends], 0)
            whitening = inverse_root(squares / max(sum(e.moves.shape[1] for e in ends), 1), SINGLE)
            values, fitted = [], int(self.fields[0] is not None)
            for moves, swept, before, after in ends:
                u, idle = (whitening @ moves).astype(np.float32), []
                for q, *places in zip(self.wavenumbers, before, after, strict=True):
                    phases = np.exp(1j * q * np.stack(places))
                    waves = [np.subtract(*phases**n) for n in range(1, _HARMONICS + 1)]
                    idle += [*np.real(waves), *np.imag(waves)]
                values.append(np.array([*idle, *swept, *u, *_bounded(u)], np.float32))
            yield Odd(values, len(idle), fitted)

    @torch.no_grad()
    def _ends(self, part: int, lags: Sequence[int]) -> list[_Ends]:
        """Reduce the pairs at each lag where they lie, and take them to the host in one copy."""
        runs, field, scales = self.runs[part], self.fields[part], self.scales
        # Pairs that overlap by more than a half tell little more.
        counts = (min(self.count, 2 * len(runs.x) // lag) for lag in lags)
        rows = [spread_rows(runs.lengths, [0, lag], n) for lag, n in zip(lags, counts, strict=True)]
        sizes, planes = [len(pairs.T) for pairs in rows], min(scales.straight, _MIXED + 1)
        centre, directions, found = self.table[:, 0], self.table[:, 1:], []
        piece = max(piece_size(runs.x.device, CHUNK_VALUES) // len(centre), 1)
        for index in torch.as_tensor(np.hstack(rows), device=runs.x.device).split(piece, 1):
            x = runs.x.index_select(0, index.flatten())
            before, after = x[: len(x) // 2], x[len(x) // 2 :]
            moves = directions.T @ (step := after - before).T
            if field is None:
                z, pairs = directions[:, :planes].T @ (before - centre).T, range(planes)
                swept = [z[i] * moves[j] - z[j] * moves[i] for i, j in combinations(pairs, 2)]
            else:
                d = torch.cat([field(rows) for rows in x.split(rows_at_once(field, x.device))])
                swept = [row_sums(d.unflatten(0, (2, len(step))).sum(0) * step) / 2]
            places = [end[:, axis] for end in (before, after) for axis in self.axes]
            found.append(torch.stack([*moves[-_DIRECTIONS:], *swept, *places]))
        cuts = np.cumsum([min(len(moves), _DIRECTIONS), len(swept), len(self.axes)])
        every = np.split(to_host(torch.cat(found, 1)), np.cumsum(sizes)[:-1], 1)
        return [_Ends(*np.split(values, cuts)) for values in every]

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
