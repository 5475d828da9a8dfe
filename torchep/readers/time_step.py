"""The time step of one table: from its clock, or else from what the file states."""

import math
from dataclasses import dataclass

import numpy as np

from torchep.data.conversion import DT_TOLERANCE
from torchep.errors import InputError
from torchep.readers import guess
from torchep.readers.names import SECONDS, mentions_time
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.stated import Stated, stated_by, stated_step, states_dt
from torchep.readers.table import Table
from torchep.readers.timeline import Timeline

_SAMPLE_ROWS = 2**16


@dataclass(frozen=True)
class TimeStep:
    dt: float | None = None
    origin: str | None = None
    unit: str = ""


def time_step(table: Table, timeline: Timeline, options: ReadOptions) -> TimeStep:
    """The file's own time step. A ``dt`` option that contradicts it is refused."""
    roles, dt, given = timeline.roles, timeline.runs.dt, options.dt
    if switched_off(options.time_column):
        return TimeStep()
    clock = None if roles.unitless else roles.time
    unit = "" if clock is None else table.units[clock]
    counts = dt == 1 and not unit
    untimed = clock is None or not dt or (counts and not _agree(1, given))
    if untimed and (stated := table.stated + _stated_in_columns(table, timeline, options)):
        return _from_statements(stated, timeline.stride, given)
    if clock is None or not dt:
        return TimeStep(unit=unit)
    origin = table.title(clock) + ", which rises evenly" * roles.guessed
    if counts and given is None:
        origin += " (if it counts frames, rates are per frame: give --frame_column and --dt)"
    found = TimeStep(dt, origin, unit)
    if given is None or _agree(given, dt):
        return found
    whole = roles.frame is None and guess.is_whole(table.times(clock, 0, _SAMPLE_ROWS))
    frames = f" If that column counts frames, give --frame_column {table.typed(clock)}."
    raise _contradiction(given, found, frames * whole)


def stated_time_step(table: Table, options: ReadOptions) -> TimeStep:
    """The time step of a table that has no clock among its columns."""
    if switched_off(options.time_column) or not table.stated:
        return TimeStep()
    return _from_statements(table.stated, 1, options.dt)


def _from_statements(stated: list[Stated], stride: int, given: float | None) -> TimeStep:
    readings = []
    for s in stated:
        # With every second frame in the table, 20 frames a second are 0.1 apart.
        for factor in {"frame": [stride], "row": [1], None: sorted({1, stride})}[s.per]:
            origin = s.origin + f", times {factor} for the step in the frames" * (factor > 1)
            readings.append(TimeStep(float(f"{factor * s.step:.12g}"), origin, s.unit))
            if given is not None and _agree(given, factor * s.written) and s.written != s.step:
                units = (u for u in SECONDS if s.unit and _agree(s.step, s.written * SECONDS[u]))
                return TimeStep(factor * s.written, origin, next(units, ""))
    if given is not None:
        for reading in readings:
            if _agree(given, reading.dt):
                return reading
        raise _contradiction(given, readings[0])
    for other in readings:
        if not _agree(readings[0].dt or 0, other.dt):
            raise InputError(
                f"The time between rows is either {readings[0].dt:.6g} (from {readings[0].origin}) "
                f"or {other.dt:.6g} (from {other.origin}). Say which with --dt."
            )
    return readings[0]


def _stated_in_columns(table: Table, timeline: Timeline, options: ReadOptions) -> list[Stated]:
    """A column that repeats the time step, or one that rises evenly and is named like a time."""
    stated: list[Stated] = []
    roles = timeline.roles
    taken = [*roles.coordinates, None if options.frame_column is None else roles.frame]
    first, second = timeline.first_steps(_SAMPLE_ROWS)
    for c, heading in enumerate(table.headings):
        named = c not in taken and (states_dt(heading) or mentions_time(heading))
        if not (named and len(first) and table.is_clean(c)):
            continue
        values = table.column(c, 0, max(first.max(), second.max()) + 1)
        steps = values[second].astype(np.float64) - values[first]
        if not steps.any():
            if np.ptp(values[first]) > DT_TOLERANCE * abs(values[first[0]]) and states_dt(heading):
                raise InputError(
                    f"The time step in {table.title(c)} differs between tracks. Estimate "
                    "recordings with different frame rates separately."
                )
            stated += stated_by(heading, values[first[0]], table.units[c], table.title(c))
        # Whole numbers without a unit may only count frames or steps.
        elif table.units[c] or not guess.is_whole(values):
            step = float(f"{steps.mean():.10g}")
            if step > 0 and np.mean(np.abs(steps / step - 1) < 0.5) > 0.99:
                stated += stated_step(step, table.units[c], table.title(c), "row")
    return stated


def _agree(given: float, dt: float | None) -> bool:
    return math.isclose(given, dt or 0, rel_tol=DT_TOLERANCE)


def _contradiction(given: float, found: TimeStep, more: str = "") -> InputError:
    return InputError(
        f"--dt {given:g} contradicts the file, whose frames are {found.dt:.6g}"
        f"{f' {found.unit}' * bool(found.unit)} apart (from {found.origin}). Leave --dt out, or "
        f"overrule the file with --time_column none.{more}"
    )
