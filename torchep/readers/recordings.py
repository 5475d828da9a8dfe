"""From one table to its recording: coordinates in order, runs, time step and what was read."""

import math
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_DIMENSIONS
from torchep.readers.cross_check import checked_roles
from torchep.readers.events import StateRows
from torchep.readers.guards import check_count, counted
from torchep.readers.headings import heading_columns, with_headings
from torchep.readers.lost import check_marks, refuse_unnamed_marks, without_lost
from torchep.readers.movies import Movie
from torchep.readers.options import ParticleOptions, ReadOptions, reads_grid
from torchep.readers.particles import track_labels
from torchep.readers.poses import pose_roles
from torchep.readers.prepare import Recording
from torchep.readers.roles import Roles, find_roles
from torchep.readers.spans import find_spans
from torchep.readers.state_roles import state_roles
from torchep.readers.states import jump_columns, state_codes, state_column
from torchep.readers.table import Table
from torchep.readers.time_step import TimeStep, stated_time_step, time_step
from torchep.readers.timeline import Stretches, Timeline
from torchep.readers.trackers import recognise
from torchep.readers.views import View, blocks, joined

# Small files are loaded and closed, so that thousands of them can be read together.
_SMALL_VALUES = 2**20
_FOR_POSITIONS = ("scale", "remove_drift", "min_likelihood", "centre_tracks")


@dataclass(frozen=True)
class Contents:
    """A recording, and what the table said about it.

    Attributes:
        asked: the user chose the coordinates.
        units: of the coordinates, by their names.
        periods: of the coordinates for which the file states one.
        decisions: sentences on what was concluded from the values.
        facts: entries for ``Trajectories.source``.
        space: for a movie, the shape of an image. The ``names`` are then those of its channels.
        states: for states, their labels. The one coordinate numbers them.
        uneven: the rows are not evenly spaced, so ``dt`` is only their mean spacing.
    """

    recording: Recording
    names: list[str]
    step: TimeStep
    decisions: list[str]
    facts: dict[str, Any]
    asked: bool = True
    units: dict[str, str] = field(default_factory=dict)
    periods: dict[str, float] = field(default_factory=dict)
    space: tuple[int, ...] = ()
    states: list[str] = field(default_factory=list)
    uneven: bool = False

    @property
    def steps(self) -> int:
        return int((self.recording.runs.lengths - 1).sum())

    @property
    def keys(self) -> list[str]:
        """The names, in the form in which those of different files are compared."""
        folded = [name.casefold() for name in self.names]
        return folded if len(set(folded)) == len(folded) else self.names


def read_table(table: Table, options: ReadOptions) -> Contents:
    """Return what a table holds: a movie, states, or positions."""
    if isinstance(table, Movie):
        return _read_movie(table, options)
    if reads_grid(options):
        raise InputError(
            "This is a table, and a grid needs images: a TIFF stack, or an array in a .npy, HDF5 "
            "or MATLAB file. Leave out --layout."
        )
    if table.in_memory:
        from torchep.readers.tidying import tidied  # Arrays need no pandas.

        table = tidied(table, options)
    if options.state_column is not None:
        return _read_states(table, options)
    return _read_positions(table, options)


def _read_movie(movie: Movie, options: ReadOptions) -> Contents:
    if isinstance(options, ParticleOptions):
        raise InputError("This is a movie. Use --layout grid, or track its particles first.")
    recording, names = movie.recording(options)
    step, facts = stated_time_step(movie, options), {"format": movie.format, "array": movie.array}
    return Contents(recording, names, step, movie.decisions, facts, space=movie.shape[1:])


def refuse_for_positions(options: ReadOptions, kind: str) -> None:
    for name in _FOR_POSITIONS:
        if getattr(options, name) != getattr(ReadOptions, name):
            raise InputError(f"--{name} applies to positions, not to {kind}. Leave it out.")


def _read_states(table: Any, options: ReadOptions) -> Contents:
    refuse_for_positions(options, "states")
    column = state_column(table, options)
    spans = find_spans(table, column, options)
    codes, labels = state_codes(table, column, options)
    rows = StateRows(table, state_roles(table, column, codes, options), spans, codes, options)
    roles, used = rows.roles, [*astuple(rows.spans), *(jump_columns(table) or ())]
    if rows.kind == "frames":
        if table.in_memory:
            table.replace(column, codes)
        timeline, step = timed(table, roles, options, inexact=True)
        codes = codes if timeline.order is None else codes[timeline.order]
        recording, roles = Recording(codes[:, None], timeline.runs, table.notes), timeline.roles
        used = []
    else:
        recording, step = rows.recording()
        roles = replace(roles, time=spans.dwell) if rows.listed else roles
    table.note_unused([column, *roles.keys, *used])
    facts = facts_of(table, roles) | {"columns": table.name(column)}
    uneven = rows.kind != "frames"
    return Contents(
        recording, ["state"], step, table.decisions, facts, states=labels, uneven=uneven
    )


def _read_positions(table: Table, options: ReadOptions) -> Contents:
    pointing = heading_columns(table, options)
    if table.poses:
        choices = pose_roles(table, table.poses, options)
    else:
        recognise(table)
        choices = [(find_roles if table.exact else checked_roles)(table, options)]
        scores = choices[0].likelihoods * bool(options.min_likelihood)
        table.note_unused([*choices[0].coordinates, *choices[0].keys, *scores])
    check_count(len(choices[0].coordinates), MAX_DIMENSIONS, "coordinates", "Use --columns.")
    if len({tuple(roles.names) for roles in choices}) > 1:
        raise InputError("The individuals have different coordinates. Choose one with --columns.")
    timeline, step = timed(table, choices[0], options)
    roles, runs = timeline.roles, timeline.runs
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
    check_marks(table, joined(sources), options)
    sources = [without_lost(frames, options) for frames in sources]
    if options.min_likelihood is not None:
        sources = _likely(table, choices, sources, options.min_likelihood)
    if timeline.order is not None:
        sources = [frames[timeline.order] for frames in sources]
    if len(choices) > 1:
        count = len(choices)
        track = np.repeat(np.arange(count), len(runs.lengths))
        runs = Stretches(np.tile(runs.lengths, count), track, np.tile(runs.first_frame, count))
    frames = joined(sources)
    if not options._keeps_marks and not table.exact:
        refuse_unnamed_marks(frames, runs.starts, options)
    named = dict(zip(roles.names, roles.coordinates, strict=True))
    wanted = isinstance(options, ParticleOptions)
    labels = track_labels(table, timeline, runs, options) if wanted else None
    if pointing:
        frames = with_headings(frames, table, timeline, pointing, options)
    return Contents(
        recording=Recording(frames, runs, table.notes, labels),
        names=[*roles.names, *["heading"] * bool(pointing)],
        step=step,
        decisions=table.decisions,
        facts=facts_of(table, roles),
        asked=roles.asked,
        units={name: table.units[c] for name, c in named.items()},
        periods={name: table.periods[c] for name, c in named.items() if c in table.periods},
    )


def timed(
    table: Table, roles: Roles, options: ReadOptions, inexact: bool = False
) -> tuple[Timeline, TimeStep]:
    """Put the frames in order, and find the time between them."""
    try:
        timeline = Timeline(table, roles, options.dt, inexact)
    except InputError as error:
        if not roles.guessed:
            raise
        raise InputError(
            f"{error} The column was taken for a clock from its values; if it is a coordinate, "
            "name it in --columns."
        ) from None
    roles, step = timeline.roles, time_step(table, timeline, options)
    if roles.unitless:
        timeline.runs = replace(timeline.runs, times=None)
    if timeline.stride > 1 and roles.frame is not None and roles.time is None:
        table.decisions.append(
            f"The frames in {table.title(roles.frame)} rise by {timeline.stride}, so dt is the "
            f"time between the rows that are present: {timeline.stride} frame numbers."
        )
    return timeline, step


def facts_of(table: Table, roles: Roles) -> dict[str, Any]:
    facts: dict[str, Any] = {"format": table.format, "array": table.array}
    for key, column in (("time_column", roles.time), ("frame_column", roles.frame)):
        facts[key] = None if column is None else table.label(column)
    return facts | {"track_column": ", ".join(map(table.label, roles.tracks)) or None}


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
