"""From one table to its recording: coordinates in order, runs, time step and what was read."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_DIMENSIONS
from torchep.readers.arrays import array_table
from torchep.readers.guards import check_count, counted
from torchep.readers.names import KEYS
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.poses import pose_roles
from torchep.readers.prepare import Recording
from torchep.readers.roles import Roles, find_roles
from torchep.readers.table import Table
from torchep.readers.timeline import Runs, Timeline
from torchep.readers.views import View, blocks, joined

# Small files are loaded and closed, so that thousands of them can be read together.
_SMALL_VALUES = 2**20


@dataclass(frozen=True)
class Reading:
    """A recording, and what the table said about it.

    Attributes:
        asked: the user chose the coordinates.
        units: of each coordinate, or "".
        facts: entries for ``Trajectories.source``.
    """

    recording: Recording
    names: list[str]
    asked: bool
    units: list[str]
    time_unit: str
    dt: float | None
    dt_from: str | None
    facts: dict[str, Any]

    @property
    def keys(self) -> list[str]:
        """The names, in the form in which those of different files are compared."""
        folded = [name.casefold() for name in self.names]
        return folded if len(set(folded)) == len(folded) else self.names


def read_table(table: Table, options: ReadOptions) -> Reading:
    if table.in_memory and options.axes not in (None, ("time", "dim"), ("time",)):
        # A first column of names becomes no frame.
        numeric = [c for c in range(len(table.headings)) if table.is_numeric(c)]
        matrix = table.numbers(numeric or [0], 0, table.rows)
        table = array_table({"": matrix}, table.format, options)
    poses = table.poses
    choices = pose_roles(table, poses, options) if poses else [find_roles(table, options)]
    check_count(len(choices[0].coordinates), MAX_DIMENSIONS, "coordinates", "Use --columns.")
    if len({tuple(roles.names) for roles in choices}) > 1:
        raise InputError("The individuals have different coordinates. Choose one with --columns.")
    try:
        timeline = Timeline(table, choices[0], options.dt)
    except InputError as error:
        if not choices[0].guessed:
            raise
        raise InputError(
            f"{error} The column was taken for a clock from its values; if it is a coordinate, "
            "name it in --columns."
        ) from None
    roles, runs = timeline.roles, timeline.runs
    if roles.unitless:
        runs = replace(runs, times=None)
    sources = []
    for choice in choices:
        frames: Any = _coordinates(table, choice)
        if (
            table.in_memory
            or timeline.order is not None
            or math.prod(frames.shape) <= _SMALL_VALUES
        ):
            frames = np.array(frames[:])
        sources.append(frames)
    if options.min_likelihood is not None:
        sources = _likely(table, choices, sources, options.min_likelihood)
    if timeline.order is not None:
        sources = [frames[timeline.order] for frames in sources]
    if len(choices) > 1:
        count = len(choices)
        track = np.repeat(np.arange(count), len(runs.lengths))
        runs = Runs(np.tile(runs.lengths, count), track, np.tile(runs.first_frame, count))
    dt, dt_from = _time_step(table, roles, runs, options)
    facts: dict[str, Any] = {"format": table.format, "array": table.array}
    for key in KEYS:
        column = getattr(roles, key)
        facts[f"{key}_column"] = None if column is None else table.label(column)
    return Reading(
        recording=Recording(joined(sources), runs, table.notes),
        names=roles.names,
        asked=roles.asked,
        units=[table.units[c] for c in roles.coordinates],
        time_unit="" if roles.time is None else table.units[roles.time],
        dt=dt,
        dt_from=dt_from,
        facts=facts,
    )


def _coordinates(table: Table, roles: Roles) -> View:
    columns = roles.coordinates
    return View((table.rows, len(columns)), lambda a, b: table.numbers(columns, a, b))


def _likely(table: Table, choices: list[Roles], sources: list[Any], least: float) -> list[Any]:
    """Blank each frame in which any chosen point has too low a likelihood, or none."""
    if not all(roles.likelihoods for roles in choices):
        raise InputError(
            "--min_likelihood needs a column called likelihood or confidence, and there is none. "
            "Leave the option out."
        )
    results, dropped = [], 0
    for roles, frames in zip(choices, sources, strict=True):

        def read(start: int, stop: int, roles: Roles = roles, frames: Any = frames) -> np.ndarray:
            likely = (table.numbers(roles.likelihoods, start, stop) >= least).all(1, keepdims=True)
            return np.where(likely, frames[start:stop], np.nan)

        for start, stop in blocks(*frames.shape):
            before, after = (np.isnan(x).any(1) for x in (frames[start:stop], read(start, stop)))
            dropped += int(after.sum() - before.sum())
        view = View(frames.shape, read)
        results.append(view[:] if isinstance(frames, np.ndarray) else view)
    table.notes.append(f"Blanked {counted(dropped, 'frame')} with a likelihood below {least:g}.")
    return results


def _time_step(
    table: Table, roles: Roles, runs: Runs, options: ReadOptions
) -> tuple[float | None, str | None]:
    """The file's own time step, and where it stands."""
    if roles.time is not None and runs.dt:
        origin = table.title(roles.time) + ", which rises evenly" * roles.guessed
        if runs.dt == 1 and not table.units[roles.time] and options.dt is None:
            origin += " (if it counts frames, rates are per frame: give --frame_column and --dt)"
        return runs.dt, origin
    if table.stated_dt is None or switched_off(options.time_column):
        return None, None
    if math.isnan(table.stated_dt[0]):
        raise InputError(
            f"The file states different time steps, in {table.stated_dt[1]}. Choose tracks of one "
            "frame rate with --array, or overrule them with --time_column none and --dt."
        )
    return table.stated_dt
