"""TUR ratios 2⟨J⟩²/(τ Var J) of midpoint currents, from every recorded step."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchep.currents import FieldFunction, MapBuilder, measured_current, not_finite
from torchep.data.columns import fastest, take_rows
from torchep.data.splits import Split
from torchep.data.trajectories import CHUNK_VALUES, Chunk
from torchep.devices import all_to_host, piece_size
from torchep.results import Curve, Measured
from torchep.stats.jackknife import jackknife
from torchep.stats.ratio import tur_ratio

_CURVE_POINTS = 1000
_OVERLAP = 2


class Tally:
    """Each block's count, sum and sum of squares of currents, by window and by lag, in steps.

    A window adds up the currents of consecutive steps. A lag takes one long step instead.
    """

    def __init__(self, split: Split, windows: Iterable[int], lags: Iterable[int] = ()) -> None:
        self.split, self.dt = split, split.data.time_step
        self.windows = {w: np.zeros((split.blocks, 3)) for w in sorted({1, *windows})}
        self.lags = {lag: np.zeros((split.blocks, 3)) for lag in sorted(lags)}
        self._accumulated: list[np.ndarray] = [np.zeros((1, 2))]

    @torch.no_grad()
    def add(
        self,
        field: FieldFunction,
        blocks: np.ndarray,
        mapped: MapBuilder | None = None,
        fold: int = 0,
    ) -> None:
        """Measure ``field`` on the masked ``blocks``, in the coordinates of its ``fold``."""
        split = self.split.seen_by(fold)
        data, indices = split.select(blocks), np.flatnonzero(blocks)
        edges = np.concatenate([[0], np.cumsum(self.split.steps[indices])])
        frames = max(
            piece_size(data.device, CHUNK_VALUES) // data.dimensions, 8 * max(self.windows)
        )
        for chunk in data.chunks(frames):
            before, after = replace(chunk, x=fastest(chunk.x)).pairs()
            measured = measured_current(field, before, after)
            if mapped is not None and split is self.split:
                mapped.add(before, after, measured)
            lagged = {lag: _openings(chunk, lag, lag, edges) for lag in self.lags}
            # A window is a difference of running sums. They need float64, which the host has.
            currents, long = all_to_host([measured, _long_steps(field, before, after, lagged)])
            running = np.zeros(len(currents) + 1)
            torch.cumsum(torch.from_numpy(currents), 0, out=torch.from_numpy(running[1:]))
            if not np.isfinite(running[-1]):
                raise not_finite()
            for window, table in self.windows.items():
                if window == 1:
                    sums, cuts = currents, edges.clip(0, len(currents))
                else:
                    first, cuts = _openings(chunk, window, max(window // _OVERLAP, 1), edges)
                    sums = running[window:][first] - running[first]
                table[indices] += _by_block(sums, cuts)
            for lag, (_, cuts) in lagged.items():
                self.lags[lag][indices] += _by_block(long[: cuts[-1]], cuts)
                long = long[cuts[-1] :]
            self._accumulate(running)
            edges -= len(currents)

    def _accumulate(self, running: np.ndarray) -> None:
        steps = len(running) - 1
        points = -(-_CURVE_POINTS * steps // self.split.data.steps)
        marks = np.unique(np.linspace(0, steps, points + 1).astype(np.int64))[1:]
        here = np.column_stack([marks * self.dt, running[marks]])
        self._accumulated.append(self._accumulated[-1][-1] + here)

    def accumulated(self) -> Curve:
        return Curve(*np.concatenate(self._accumulated).T)

    def ratio(self, window: int, guard: int = 0) -> Measured:
        """The ratio over ``window`` steps; zero if the mean current runs backwards.

        With a ``guard``, the variance is its growth beyond that many steps, which leaves out the
        constant that noise adds to it and that blur or smoothing takes away.
        """
        if guard == 0:
            return _ratio([self.windows[window]], window * self.dt, [1.0])
        span = max(window, guard)
        tables = [self.windows[w] for w in (window, guard + span, guard)]
        return _ratio(tables, window * self.dt, [0.0, window / span, -window / span])

    def against_lag(self) -> Curve:
        tables = {1: self.windows[1], **self.lags}
        return curve_of({k * self.dt: _ratio([t], k * self.dt, [1.0]) for k, t in tables.items()})


def windows_for(window: int, guard: int) -> set[int]:
    """The windows that ``Tally.ratio(window, guard)`` reads."""
    return {window, guard + max(window, guard), guard} - {0}


def curve_of(points: dict[float, Measured]) -> Curve:
    rows = [(x, m.value, m.stderr) for x, m in sorted(points.items()) if m.value is not None]
    return Curve(*np.array(rows, dtype=np.float64).reshape(-1, 3).T)


def _openings(
    chunk: Chunk, span: int, hop: int, edges: np.ndarray
) -> tuple[slice | np.ndarray, np.ndarray]:
    """Every ``hop``-th step with ``span`` steps left in its run, and how many precede each edge."""
    steps = chunk.lengths - 1
    counts = np.maximum((steps - span) // hop + 1, 0)
    if len(steps) == 1:
        every = slice(0, counts[0] * hop - hop + 1 if counts[0] else 0, hop)
        return every, np.minimum(np.maximum(-(-edges // hop), 0), counts[0])
    first = np.repeat(np.cumsum(steps - hop * counts) - steps + hop * counts, counts)
    first += np.arange(0, hop * len(first), hop)
    return first, np.searchsorted(first, edges)


def _long_steps(
    field: FieldFunction,
    before: Tensor,
    after: Tensor,
    openings: dict[int, tuple[slice | np.ndarray, np.ndarray]],
) -> Tensor:
    """Return the currents of single steps as long as each lag, lag after lag."""
    ends = [np.empty((2, 0), np.int64)]
    for lag, (first, _) in openings.items():
        rows = np.arange(*first.indices(len(before))) if isinstance(first, slice) else first
        ends.append(np.stack([rows, rows + lag - 1]))
    rows = np.hstack(ends)
    if rows.size == 0:
        return before.new_empty(0)
    starts, stops = torch.as_tensor(rows, device=before.device)
    return measured_current(field, take_rows(before, starts), take_rows(after, stops))


def _by_block(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    table = np.zeros((len(cuts) - 1, 3))
    table[:, 0] = cuts[1:] - cuts[:-1]
    if (filled := table[:, 0].nonzero()[0]).size:
        table[filled, 1] = np.add.reduceat(values, cuts[filled])
        table[filled, 2] = np.add.reduceat(values * values, cuts[filled])
    return table


def _ratio(tables: Sequence[np.ndarray], duration: float, weights: Sequence[float]) -> Measured:
    """The mean is the first table's, and the variance is the weighted sum of all of theirs."""

    def mean(totals: np.ndarray) -> np.ndarray:
        return totals[..., 1] / totals[..., 0]

    def variance(totals: np.ndarray) -> np.ndarray:
        means = totals[..., 1::3] / totals[..., 0::3]
        return (totals[..., 2::3] / totals[..., 0::3] - means**2) @ weights

    def ratio(totals: np.ndarray) -> np.ndarray:
        return tur_ratio(np.maximum(mean(totals), 0), variance(totals), duration)

    sums = np.hstack(list(tables))
    spread, spread_error = jackknife(variance, sums)
    if not spread > spread_error:
        return Measured()
    value, error = jackknife(ratio, sums)
    # Near zero the ratio is the square of a noisy mean, and its slope says nothing of its error.
    floor = tur_ratio(jackknife(mean, sums)[1], spread, duration)
    return Measured(value, float(np.hypot(error, np.sqrt(2) * floor)))
