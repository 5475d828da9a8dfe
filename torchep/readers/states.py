"""Tables of states: one row for each frame, or one for each event with its time."""

import re
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from torchep.data.conversion import DT_TOLERANCE
from torchep.data.states import States, encoded, from_codes
from torchep.errors import InputError
from torchep.readers.guards import about, counted, listing
from torchep.readers.movies import Movie
from torchep.readers.names import BOOKKEEPING, plain
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.table import Table

_STATE = re.compile(r"(new|to)?states?(id|no|number|label|name)?")
_DWELL = re.compile(r"(duration|dwell|waiting|life)(times?)?s?")
_FOR_POSITIONS = ("scale", "remove_drift", "min_likelihood", "centre_tracks")
# A frame's time stamp may be off by this share of a step.
_JITTER = 0.25
# Text is taken for states, unasked, only if each word occurs this often on average.
_LEAST_REPEATS = 10


@dataclass(frozen=True)
class StateRows:
    """A table's (rows,) values, track by track. ``times`` is None without a clock."""

    values: np.ndarray
    lengths: np.ndarray
    times: np.ndarray | None
    facts: dict[str, Any]
    notes: list[str]


def plainly_states(table: Table) -> bool:
    """Whether a table that holds no positions can only be meant as states."""
    columns = [] if isinstance(table, Movie) else _candidates(table)
    if len(columns) != 1:
        return False
    if table.is_clean(columns[0]):
        values = table.column(columns[0])
        return _is_named(table, columns[0], _STATE) and not np.nan_to_num(values % 1).any()
    distinct = np.nanmax(table.labels(columns[0], 0, table.rows), initial=0) + 1
    repeated = distinct > 1 and table.rows >= _LEAST_REPEATS * distinct
    return not table.is_numeric(columns[0]) and repeated


def read_states(tables: list[tuple[str, Table]], files: list[str], options: ReadOptions) -> States:
    """Join the labelled ``tables`` into sequences. A state has the same name in all of them."""
    for option in fields(options):
        if option.name in _FOR_POSITIONS and getattr(options, option.name) != option.default:
            raise InputError(f"--{option.name} applies to positions, not to states. Leave it out.")
    parts = []
    for label, table in tables:
        with about(label):
            parts.append(_rows(table, options))
    if len({(part.times is None, str(part.facts["units"])) for part in parts}) > 1:
        raise InputError("The files give their times in different ways or units. Make them alike.")
    codes, labels = encoded(np.concatenate([part.values for part in parts]))
    marks = {str(m).removesuffix(".0") for m in options.missing or () if not switched_off(str(m))}
    if lost := [code for code, label in enumerate(labels) if label in marks]:
        kept = np.delete(np.arange(len(labels)), lost)
        codes = np.where(np.isin(codes, kept), np.searchsorted(kept, codes), np.nan).astype("f4")
        labels = [labels[code] for code in kept]
    lengths = np.concatenate([part.lengths for part in parts])
    notes = [note for part in parts for note in part.notes]
    if missing := int(np.isnan(codes).sum()):
        notes.append(f"Dropped {counted(missing, 'row')} without a state; each breaks its track.")
    source = {"files": files, **parts[0].facts, "scale": None, "preparation": [], "dropped": notes}
    if parts[0].times is None:
        return from_codes(codes, labels, lengths, dt=options.dt, source=source)
    times = np.concatenate([part.times for part in parts if part.times is not None])
    return _timed(codes, labels, lengths, times, source, options.dt)


def _timed(
    codes: np.ndarray,
    labels: list[str],
    lengths: np.ndarray,
    times: np.ndarray,
    source: dict[str, Any],
    dt: float | None,
) -> States:
    """Tell events, in which no state repeats, from frames."""
    track = np.repeat(np.arange(len(lengths)), lengths)
    waits = np.diff(times, append=times[-1])
    inside = np.append((np.diff(track) == 0) & np.isfinite(np.diff(codes)), False)
    # Rounded times may coincide now and then. Where a third do, tracks are mixed up.
    if 3 * np.count_nonzero(waits[inside]) <= 2 * inside.sum():
        raise InputError(
            "Time hardly advances from row to row. If the rows belong to several tracks, name "
            "their column with --track_column. Otherwise check --time_column, and its digits."
        )
    mean = float(waits[inside].mean())
    repeats = int((np.diff(codes, append=np.nan)[inside] == 0).sum())
    frames = waits[inside] / np.median(waits[inside])
    single = np.abs(frames - 1) < _JITTER
    if single.all() or (repeats and single.mean() > 0.5 and frames.min() > 1 - _JITTER):
        step = float(waits[inside][single].mean())
        if dt is not None and abs(dt / step - 1) > DT_TOLERANCE:
            raise InputError(f"--dt {dt:g} contradicts the frames, which are {step:g} apart.")
        gaps = np.flatnonzero(inside)[~single] + 1
        if len(gaps):
            source["dropped"].append(f"Broke the tracks at {counted(len(gaps), 'gap')} in time.")
        edges = np.union1d(np.cumsum([0, *lengths]), gaps)
        runs, track = np.diff(edges), track[edges[:-1]]
        return from_codes(codes, labels, runs, track=track, dt=dt or step, source=source)
    if dt is not None and source["frame_column"] is None:
        raise InputError("The rows have uneven times of their own, so leave out --dt.")
    data = from_codes(codes, labels, lengths, dt=mean, source=source)
    if repeats:
        # In samples, a long wait goes before a change; in events, after it. Taking one for the
        # other would look irreversible, and the order of the rows alone is safe for both.
        source["preparation"].append(
            f"The times are uneven, and a state repeats in {counted(repeats, 'row')}. Only the "
            "rows' order is used, with dt as their mean spacing. If each row is a jump, remove "
            "the repeats, and the dwell times will count too."
        )
        return data
    source["preparation"].append("Each row is the entry into a state; dt is the mean dwell time.")
    return replace(data, waits=(waits / mean).astype(np.float32))


def _rows(table: Table, options: ReadOptions) -> StateRows:
    column = _state_column(table, options)
    others = [c for c in range(len(table.headings)) if c != column]

    def keyed(kind: str, given: str | int | None) -> list[int]:
        if switched_off(given):
            return []
        if given is None:
            return [c for c in others if table.kind(c) == kind][:1]
        names = given.split(",") if isinstance(given, str) and kind == "track" else [given]
        return [table.find(name, f"{kind}_column") for name in names]

    tracks = keyed("track", options.track_column)
    frame = keyed("frame", options.frame_column)
    time = keyed("time", options.time_column)
    dwell = [c for c in others if _is_named(table, c, _DWELL) and not time and not frame][:1]
    track = table.track_labels(tracks, 0, table.rows)
    clock = next(iter(time + frame + dwell), None)
    times = None if clock is None else table.times(clock, 0, table.rows).astype(np.float64)
    for name, known in (("track", track), ("time", times)):
        if known is not None and not np.isfinite(known).all():
            place = table.place(int(np.isfinite(known).argmin()))
            raise InputError(f"There is no {name} in {place}. Fill it in, or delete the row.")
    order = np.argsort(track, kind="stable")
    track, values = track[order], _values(table, column)[order]
    if times is not None:
        times = times[order]
        if dwell:
            times = np.cumsum(times) - times
            times -= times[np.searchsorted(track, track)]
        if len(back := np.flatnonzero((np.diff(times) < 0) & (np.diff(track) == 0))):
            raise InputError(
                f"The events are out of order: time runs backwards at "
                f"{table.place(int(order[back[0] + 1]))}. Sort the rows by time or, if a new track "
                "begins there, name the column of tracks with --track_column."
            )
    if frame and not time:
        if times is None or options.dt is None:
            raise InputError("The time between frames is not known. Give it with --dt.")
        times = times * options.dt
    notes = list(table.notes)
    if options.time_range is not None:
        if times is None:
            raise InputError("--time_range needs a column of times or frames. Leave it out.")
        kept = (options.time_range[0] <= times) & (times <= options.time_range[1])
        if not kept.any():
            raise InputError(f"--time_range holds no row: the times end at {times.max():.10g}.")
        track, values, times = track[kept], values[kept], times[kept]
        notes.append(f"Dropped {counted(int((~kept).sum()), 'row')} outside the time range.")
    if unused := [c for c in others if c not in (*tracks, clock)]:
        notes.append(f"Did not use {listing(map(table.label, unused))}.")
    timer = next(iter(time + dwell), None)
    facts = {
        "format": table.format,
        "array": table.array,
        "columns": [table.name(column)],
        "time_column": None if timer is None else table.label(timer),
        "frame_column": table.label(frame[0]) if frame and not time else None,
        "track_column": ", ".join(map(table.label, tracks)) or None,
        "dt_from": None if timer is None else table.title(timer),
        "units": {"time": table.units[timer]} if timer is not None and table.units[timer] else {},
    }
    return StateRows(values, np.unique(track, return_counts=True)[1], times, facts, notes)


def _state_column(table: Table, options: ReadOptions) -> int:
    if options.state_column not in (None, "auto"):
        return table.find(options.state_column, "state_column")  # type: ignore[arg-type]
    if options.columns:
        found = [table.find(name, "columns") for name in options.columns]
    else:
        keys = (options.time_column, options.frame_column, options.track_column)
        taken = {str(name) for key in keys for name in str(key).split(",")}
        found = [c for c in _candidates(table) if not taken & {table.headings[c], str(c + 1)}]
        found = [c for c in found if _is_named(table, c, _STATE)] or found
    if len(found) != 1:
        raise InputError(
            "It is not clear which column holds the states. Name one of "
            f"{listing(map(table.handle, range(len(table.headings))))} with --state_column, and "
            "any times with --time_column. For an array of several tracks, give --axes batch time."
        )
    return found[0]


def _candidates(table: Table) -> list[int]:
    # Beside named columns, one without a name is the index that pandas or R wrote.
    named = [c for c, heading in enumerate(table.headings) if heading or not any(table.headings)]
    return [
        c for c in named if table.kind(c) not in BOOKKEEPING and not _is_named(table, c, _DWELL)
    ]


def _is_named(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    return pattern.fullmatch(plain(table.name(column))) is not None


def _values(table: Any, column: int) -> np.ndarray:
    if table.is_clean(column):
        return table.column(column)
    return table.series[column].to_numpy(object)
