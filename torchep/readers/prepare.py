"""The coordinates of one recording, and what can be done to them before an estimate."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import check_loaded, counted
from torchep.readers.timeline import Stretches
from torchep.readers.views import blocks, mapped, ranges

# Subtracting the mean of n tracks ties each to the others by 1/(n - 1). With fewer than this,
# held-out tracks would largely repeat the training ones.
FEWEST_FOR_DRIFT = 5


@dataclass(frozen=True)
class Recording:
    """Tracks that share a clock: (rows, dim) ``frames``, in memory or not, and their runs.

    Particles also have (tracks, 2) ``labels``: each track's recording and its species. Events have
    (rows,) ``waits``: the time that each row's state lasts.
    """

    frames: Any
    runs: Stretches
    notes: list[str] = field(default_factory=list)
    labels: np.ndarray | None = None
    waits: np.ndarray | None = None


def columns_of(frames: Any, columns: list[int]) -> Any:
    if columns == list(range(frames.shape[1])):
        return frames
    return mapped(frames, lambda x, _: x[:, columns], len(columns))


def constant_columns(frames: Any) -> np.ndarray:
    """Which columns never change. The scan stops once all have."""
    low, high = np.full((2, frames.shape[1]), np.nan)
    for start, stop in [(0, min(frames.shape[0], 64)), *blocks(*frames.shape)]:
        rows = frames[start:stop]
        low, high = np.fmin(low, np.fmin.reduce(rows)), np.fmax(high, np.fmax.reduce(rows))
        if (high > low).all():
            break
    return ~(high > low)


def scaled(frames: Any, scale: float | tuple[float, ...]) -> Any:
    factors = np.atleast_1d(scale)
    if len(factors) not in (1, frames.shape[1]):
        raise InputError(
            f"--scale has {len(factors)} numbers for {counted(frames.shape[1], 'coordinate')}. "
            "Give one number, or one for each."
        )

    return mapped(frames, np.errstate(all="ignore")(lambda rows, start: rows * factors))


def time_span(recording: Recording, dt: float) -> tuple[float, float]:
    runs = recording.runs
    if runs.times is not None:
        return runs.times.min(), runs.times.max()
    return runs.first_frame.min() * dt, (runs.first_frame + runs.lengths - 1).max() * dt


def within(recording: Recording, start: float, stop: float, dt: float) -> Recording | None:
    """The frames from time ``start`` to ``stop``, or None if there are none."""
    runs = recording.runs
    first, step = runs.first_frame * dt, np.full(len(runs.lengths), dt)
    if runs.times is not None:
        first, span = runs.times[:, 0], runs.times[:, 1] - runs.times[:, 0]
        step = np.where(span > 0, span / np.maximum(runs.lengths - 1, 1), dt)
    # A stamp that misses an end by its rounding still counts.
    low = np.clip(np.ceil((start - first) / step - 0.01), 0, runs.lengths).astype(np.int64)
    high = np.clip(np.floor((stop - first) / step + 0.01) + 1, 0, runs.lengths).astype(np.int64)
    kept = high > low
    if not kept.any():
        return None
    lengths = (high - low)[kept]
    frames = ranges(recording.frames, (runs.starts + low)[kept], lengths)
    return replace(
        recording,
        frames=frames[:] if isinstance(recording.frames, np.ndarray) else frames,
        runs=Stretches(lengths, runs.track[kept], (runs.first_frame + low)[kept]),
    )


def without_drift(recording: Recording, periods: np.ndarray) -> Recording:
    """Subtract the running sum of the mean step of all tracks that take a step together.

    The sum is centred on its mean, so reversing time and removing drift can be done in either
    order: a reversible recording stays reversible. ``periods`` is infinite where there is none.
    """
    runs = recording.runs
    rows, dimensions = recording.frames.shape
    check_loaded(8 * rows * (3 * dimensions + 4), "Removing drift")
    x = np.array(recording.frames[:], np.float64)
    run = np.repeat(np.arange(len(runs.lengths)), runs.lengths)
    frame = np.arange(rows) + (runs.first_frame - runs.starts)[run]
    moments, moment = np.unique(frame, return_inverse=True)
    present = np.isfinite(x.sum(1))
    inside = np.diff(run) == 0
    steps = np.flatnonzero(inside & present[:-1] & present[1:])
    company = np.bincount(moment[steps], minlength=len(moments))[moment[steps]]
    lonely, steps = steps[company < FEWEST_FOR_DRIFT], steps[company >= FEWEST_FOR_DRIFT]
    if len(steps) == 0:
        raise InputError(
            f"--remove_drift needs at least {FEWEST_FOR_DRIFT} tracks in the same frames of one "
            f"file, and there are at most {company.max(initial=0)}. With so few, drift cannot be "
            "told from a track's own motion. Leave the option out, or subtract a fixed marker."
        )
    company = company[company >= FEWEST_FOR_DRIFT]
    moves = x[steps + 1] - x[steps]
    moves -= np.round(moves / periods) * np.where(np.isinf(periods), 0, periods)
    shares = moves / company[:, None]
    mean_steps = [np.bincount(moment[steps] + 1, share, len(moments)) for share in shares.T]
    drift = np.cumsum(mean_steps, axis=1).T
    x -= (drift - drift.mean(0))[moment]
    inside[lonely] = False
    starts = np.flatnonzero(np.concatenate([[True], ~inside]))
    notes = list(recording.notes)
    if len(lonely):
        notes.append(
            f"Dropped {counted(len(lonely), 'step')} taken while fewer than {FEWEST_FOR_DRIFT} "
            "tracks were in view, too few to measure the drift."
        )
    if (usual := int(np.median(company))) < 20:
        notes.append(
            f"The drift was measured on about {usual} tracks at a time, so removing it also "
            f"removed 1/{usual} of each track's own motion, and left the tracks slightly dependent."
        )
    cut = Stretches(np.diff(starts, append=rows), runs.track[run[starts]], frame[starts])
    return Recording(x, cut, notes, recording.labels)
