"""From one table to its recording: coordinates in order, runs, time step and what was read."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_DIMENSIONS
from torchep.readers.arrays import array_table
from torchep.readers.cross_check import checked_roles
from torchep.readers.guards import check_count, counted
from torchep.readers.lost import refuse_unnamed_marks, without_lost
from torchep.readers.movies import Movie
from torchep.readers.options import ParticleOptions, ReadOptions, reads_grid
from torchep.readers.particles import track_labels
from torchep.readers.poses import pose_roles
from torchep.readers.prepare import Recording
from torchep.readers.roles import Roles
from torchep.readers.table import Table
from torchep.readers.time_step import stated_time_step, time_step
from torchep.readers.timeline import Stretches, Timeline
from torchep.readers.trackers import recognise
from torchep.readers.views import View, blocks, joined

# Small files are loaded and closed, so that thousands of them can be read together.
_SMALL_VALUES = 2**20


@dataclass(frozen=True)
class Contents:
    """A recording, and what the table said about it.

    Attributes:
        asked: the user chose the coordinates.
        units: of each coordinate, or "".
        periods: of the coordinates for which the file states one.
        decisions: sentences on what was concluded from the values.
        facts: entries for ``Trajectories.source``.
        space: for a movie, the shape of an image. The ``names`` are then those of its channels.
    """

    recording: Recording
    names: list[str]
    asked: bool
    units: list[str]
    time_unit: str
    dt: float | None
    dt_from: str | None
    periods: dict[str, float]
    decisions: list[str]
    facts: dict[str, Any]
    space: tuple[int, ...] = ()

    @property
    def keys(self) -> list[str]:
        """The names, in the form in which those of different files are compared."""
        folded = [name.casefold() for name in self.names]
        return folded if len(set(folded)) == len(folded) else self.names


def read_table(table: Table, options: ReadOptions) -> Contents:
    if isinstance(table, Movie):
        if isinstance(options, ParticleOptions):
            raise InputError("This is a movie. Use --layout grid, or track its particles first.")
        return _read_movie(table, options)
    if reads_grid(options):
        raise InputError(
            "This is a table, and a grid needs images: a TIFF stack, or an array in a .npy, HDF5 "
            "or MATLAB file. Leave out --layout."
        )
    if table.in_memory:
        _tidy(table, options)
    if table.in_memory and options.axes not in (None, ("time", "dim"), ("time",)):
        # A first column of names becomes no frame.
        numeric = [c for c in range(len(table.headings)) if table.is_numeric(c)]
        matrix = table.numbers(numeric or [0], 0, table.rows)
        table, stated = array_table({"": matrix}, table.format, options), table.stated
        table.stated = stated
    decisions: list[str] = []
    if table.poses:
        choices = pose_roles(table, table.poses, options)
    else:
        recognise(table)
        choices = [checked_roles(table, options, decisions)]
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
        sources.append(without_lost(frames, options))
    if options.min_likelihood is not None:
        sources = _likely(table, choices, sources, options.min_likelihood)
    if timeline.order is not None:
        sources = [frames[timeline.order] for frames in sources]
    if len(choices) > 1:
        count = len(choices)
        track = np.repeat(np.arange(count), len(runs.lengths))
        runs = Stretches(np.tile(runs.lengths, count), track, np.tile(runs.first_frame, count))
    frames = joined(sources)
    if options.missing is None:
        refuse_unnamed_marks(frames, runs.starts)
    step = time_step(table, timeline, options)
    if timeline.stride > 1 and roles.frame is not None and roles.time is None:
        decisions.append(
            f"The frames in {table.title(roles.frame)} rise by {timeline.stride}, so dt is the "
            f"time between the rows that are present: {timeline.stride} frame numbers."
        )
    facts: dict[str, Any] = {"format": table.format, "array": table.array}
    for key, column in (("time_column", roles.time), ("frame_column", roles.frame)):
        facts[key] = None if column is None else table.label(column)
    facts["track_column"] = ", ".join(map(table.label, roles.tracks)) or None
    named = zip(roles.names, roles.coordinates, strict=True)
    wanted = isinstance(options, ParticleOptions)
    labels = track_labels(table, timeline, runs, options) if wanted else None
    return Contents(
        recording=Recording(frames, runs, table.notes, labels),
        names=roles.names,
        asked=roles.asked,
        units=[table.units[c] for c in roles.coordinates],
        time_unit=step.unit,
        dt=step.dt,
        dt_from=step.origin,
        periods={name: table.periods[c] for name, c in named if c in table.periods},
        decisions=decisions,
        facts=facts,
    )


def _read_movie(movie: Movie, options: ReadOptions) -> Contents:
    (recording, names), step = movie.recording(options), stated_time_step(movie, options)
    return Contents(
        recording=recording,
        names=names,
        asked=True,
        units=[""] * len(names),
        time_unit=step.unit,
        dt=step.dt,
        dt_from=step.origin,
        periods={},
        decisions=movie.decisions,
        facts={"format": movie.format, "array": movie.array},
        space=movie.shape[1:],
    )


def _tidy(table: Any, options: ReadOptions) -> None:
    """Clear a table of cells of what is no data: summary rows, and the user's words for "lost"."""
    from torchep.readers.summaries import drop_summaries  # Arrays need no pandas.

    if words := [mark for mark in options.missing or () if isinstance(mark, str)]:
        table.blank(words)
    drop_summaries(table)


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
