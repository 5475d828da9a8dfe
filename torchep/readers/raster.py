"""Reading a raster: from a column for each unit, or from a table of spikes, which are binned."""

import re
from dataclasses import replace

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_LOADED_BYTES
from torchep.readers.guards import counted
from torchep.readers.lost import without_lost
from torchep.readers.movies import Movie
from torchep.readers.names import BOOKKEEPING, natural, plain
from torchep.readers.options import ReadOptions
from torchep.readers.prepare import Recording
from torchep.readers.recordings import Contents, facts_of, refuse_for_positions, timed
from torchep.readers.roles import Roles, asked_tracks, find_roles
from torchep.readers.table import Table
from torchep.readers.time_step import TimeStep
from torchep.readers.timeline import Stretches
from torchep.readers.views import View

_TIME = re.compile("(spike|event)?(t|times?|timestamps?)")
_UNIT = re.compile("(spike)?(unit|neuron|cell|cluster|channel|electrode|sender)s?(ids?|index|no)?")
_TRIAL = re.compile("(trial|repeat|sweep|run|track|session|recording)s?(ids?|index|no)?")
# A time on a bin's edge belongs to the later bin, although it may have been rounded down.
_ON_EDGE = 1e-6


def read_raster(table: Table, options: ReadOptions) -> Contents:
    """Return the frames that a table holds, or the bins of its spikes."""
    refuse_for_positions(options, "a raster")
    if isinstance(table, Movie):
        raise InputError("This is a movie. For a raster, give a column for each unit.")
    time = table.find_key(options, "time_column")
    times = _called(table, _TIME) if options.time_column is None else [time] * (time is not None)
    chosen = table.chosen or [table.find(c, "columns") for c in options._named_columns]
    units = chosen or _called(table, _UNIT)
    if len(chosen) == 2 and not _few_values(table, chosen[0], options):
        times, units = chosen[:1], chosen[1:]
    if len(units) == 1 and len(times) == 1:
        tracks = asked_tracks(table, options.track_column)
        tracks = _called(table, _TRIAL) if options.track_column is None else tracks
        return _binned(table, Roles(units, time=times[0], tracks=tracks), options.dt)
    free = [c for c in table.unused([time]) if table.kind(c) not in BOOKKEEPING]
    # Where the columns have no names, only their values tell a clock from a unit.
    table.chosen = chosen or [c for c in free if _few_values(table, c, options)]
    if len(table.chosen) < 2:
        raise InputError(
            "A raster needs a column of two values for each unit, or a row for each spike. For "
            "spikes, name their times and then their units with --columns, and give the width of "
            "a bin with --dt."
        )
    roles = find_roles(table, options)
    # A unit with a third value must be refused with the others, and not be left out.
    others = [c for c in free if c not in roles.keys + roles.coordinates and table.is_numeric(c)]
    if others and not chosen:
        raise InputError(
            f"A raster holds just two values, but {table.title(others[0])} holds more. Turn counts "
            "of spikes into 0 and 1, or name the units with --columns."
        )
    timeline, step = timed(table, roles, options)
    table.note_unused([*roles.coordinates, *roles.keys])
    shape = table.rows, len(roles.coordinates)
    frames = without_lost(View(shape, lambda a, b: table.numbers(roles.coordinates, a, b)), options)
    frames = frames if timeline.order is None else frames[:][timeline.order]
    recording = Recording(frames, timeline.runs, table.notes)
    return Contents(recording, roles.names, step, table.decisions, facts_of(table, timeline.roles))


def with_all_units(readings: list[Contents]) -> list[Contents]:
    """Give each table of spikes the units that fire only in the others."""
    if not all(reading.facts.get("unit_column") for reading in readings):
        return readings
    names = sorted({name for reading in readings for name in reading.names}, key=natural)
    widened = []
    for reading in readings:
        frames = np.zeros((len(reading.recording.frames), len(names)), np.uint8)
        frames[:, list(map(names.index, reading.names))] = reading.recording.frames
        recording = replace(reading.recording, frames=frames)
        widened.append(replace(reading, recording=recording, names=names))
    return widened


def _called(table: Table, pattern: re.Pattern[str]) -> list[int]:
    return [c for c in table.unused([]) if pattern.fullmatch(plain(table.name(c)))]


def _few_values(table: Table, column: int, options: ReadOptions) -> bool:
    if not table.is_numeric(column):
        return False
    values = np.setdiff1d(table.column(column, 0, 2**12), options._lost_numbers)
    return int(np.isfinite(values).sum()) <= 2


def _binned(table: Table, roles: Roles, width: float | None) -> Contents:
    """Turn a unit on in each bin that holds a spike. A track spans its first and last spikes."""
    assert roles.time is not None
    if width is None:
        raise InputError(
            f"This is a table of spikes. Give the width of a bin with --dt, in the unit of "
            f"{table.title(roles.time)}."
        )
    [column] = roles.coordinates
    keys = np.c_[table.times(roles.time), table.labels(column), table.track_labels(roles.tracks)]
    rows = np.flatnonzero(np.isfinite(keys).all(1))
    if lost := table.rows - len(rows):
        table.notes.append(f"Dropped {counted(lost, 'row')} without a time, unit or track.")
    _, firsts, unit = np.unique(keys[rows, 1], return_index=True, return_inverse=True)
    if not 1 < len(firsts) <= len(rows) / 2:
        raise InputError(
            f"{counted(len(firsts), 'unit')} in {table.title(column)} would share "
            f"{counted(len(rows), 'spike')}. Name the times and the units with --columns."
        )
    tracks, track = np.unique(keys[rows, 2], return_inverse=True)
    bins = np.floor(keys[rows, 0] / width + _ON_EDGE)
    first, last = np.full(len(tracks), np.inf), np.full(len(tracks), -np.inf)
    np.minimum.at(first, track, bins)
    np.maximum.at(last, track, bins)
    if (last - first + 1).sum() * len(firsts) > MAX_LOADED_BYTES:
        raise InputError(
            f"Bins of {width:g} would give {(last - first).sum():.3g} frames, which is too many. "
            f"Give --dt in the unit of {table.title(roles.time)}."
        )
    lengths = (last - first + 1).astype(np.int64)
    runs = Stretches(lengths, np.arange(len(tracks)), first.astype(np.int64))
    frames = np.zeros((lengths.sum(), len(firsts)), np.uint8)
    frames[runs.starts[track] + (bins - first[track]).astype(np.int64), unit] = 1
    table.decisions.append(
        f"Put {counted(len(rows), 'spike')} into bins of {width:g}; "
        f"{1 - frames.sum() / len(rows):.0%} fell where their unit had already fired."
    )
    table.note_unused([column, *roles.keys])
    return Contents(
        Recording(frames, runs, table.notes),
        [table.cell(column, row) for row in rows[firsts].tolist()],
        TimeStep(unit=table.units[roles.time]),
        table.decisions,
        facts_of(table, roles) | {"unit_column": table.label(column)},
    )
