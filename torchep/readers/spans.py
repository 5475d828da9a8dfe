"""The columns that say when a state starts and ends and how long it lasts, and their agreement."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import counted
from torchep.readers.guess import resolution
from torchep.readers.lost import without_lost
from torchep.readers.names import names_a_subject, plain, span_kind
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.roles import asked_tracks
from torchep.readers.states import state_values, status_column
from torchep.readers.table import Table

# A duration in another unit agrees with the times within this share, besides their rounding.
_SLACK = 0.01


@dataclass(frozen=True)
class Spans:
    """The numbers of the columns that hold each row's start, end and duration, where it has any."""

    start: int | None
    end: int | None
    dwell: int | None

    def durations(self, table: Table, clock: int | None, options: ReadOptions) -> np.ndarray | None:
        """Return each row's duration. A start and an end must agree with a stated one."""
        start, end = (clock if c is None else c for c in (self.start, self.end))
        stated = None
        if self.dwell is not None:
            stated = without_lost(table.times(self.dwell)[:, None], options)[:, 0]
        if clock is None or start is None or end is None or start == end:
            return stated
        first, last = (table.times(c).astype(np.float64) for c in (start, end))
        if stated is not None and len(wrong := np.flatnonzero(excess(last - first, stated, last))):
            raise InputError(
                f"In {table.place(wrong[0])}, {table.title(self.dwell or 0)} is not the time from "
                f"{table.title(start)} to {table.title(end)}. Correct the table, or to use only "
                f"{table.title(clock)}, give --dwell_column none."
            )
        return last - first


def find_spans(table: Table, column: int, options: ReadOptions) -> Spans:
    """Find the columns by their names. A start or an end becomes the clock if there is no other."""
    _pair_rows(table, column, options)
    found: dict[str | None, int] = {}
    # Times are preferred to frames, and the first column of a kind to later ones.
    for c in sorted(table.unused([column]), key=lambda c: (_in_frames(table, c), c), reverse=True):
        if (kind := span_kind(table.headings[c])) and table.kind(c) != "time":
            found[kind], table.kinds[c] = c, "span"
    clock = found.get("start", found.get("end"))
    kinds = set(map(table.kind, table.unused([column])))
    if clock is not None and "time" not in kinds and options.frame_column is None:
        rises = 2 * np.count_nonzero(np.diff(table.labels(clock))) >= table.rows
        if "frame" not in kinds or (rises and not _in_frames(table, clock)):
            table.kinds[clock] = "frame" if _in_frames(table, clock) else "time"
    if switched_off(options.dwell_column):
        return Spans(None, None, None)
    if options.dwell_column is not None:
        found["dwell"] = table.find(options.dwell_column, "dwell_column")
        table.kinds[found["dwell"]] = "span"
    return Spans(found.get("start"), found.get("end"), found.get("dwell"))


def excess(intervals: np.ndarray, durations: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Return 1 where an interval outlasts its duration, -1 where it falls short, and else 0.

    The durations may have another unit than the intervals, or may all differ from them by one
    frame. ``stamps`` are the times that the intervals come from, and show how they were rounded.
    """
    known = np.isfinite(intervals + durations) & (durations > 0)
    if not known.any():
        return np.zeros(len(intervals))
    scale, offset = (np.median(f(intervals, durations)[known]) for f in (np.divide, np.subtract))
    offset *= abs(offset) <= 1.01 * np.abs(intervals[known]).min()
    roundings, fits = (_rounding(stamps), _rounding(durations)), []
    for factor, shift, slack in ((1, 0, 0), (1, offset, 0), (scale, 0, _SLACK)):
        errors = intervals - factor * durations - shift
        rounding = max(roundings[0], abs(factor) * roundings[1])
        # Where nearly all agree exactly, as whole frames do, one unit more is a gap.
        exact = np.mean(np.abs(errors[known]) < rounding / 100) > 0.9
        allowed = rounding * (0.5 if exact and rounding >= 1 else 1.51) + slack * np.abs(intervals)
        fits.append(np.sign(errors) * (np.abs(errors) > allowed))
    # The first way that fits most rows is taken, since the slack of a later one may hide gaps.
    fitting = (fit for fit in fits if np.count_nonzero(fit[known]) < known.sum() / 4)
    return np.nan_to_num(next(fitting, min(fits, key=np.count_nonzero)))


def _rounding(values: np.ndarray) -> float:
    """Return how coarsely the largest values were rounded, as text or to single precision."""
    largest = np.sort(np.abs(values[np.isfinite(values)]))[-100:]
    narrow = largest.astype(np.float32)
    return float(resolution(narrow if (narrow == largest).all() else largest).min())


def _in_frames(table: Table, column: int) -> bool:
    return "frame" in plain(table.headings[column])


def _pair_rows(table: Any, column: int, options: ReadOptions) -> None:
    """Drop point events. Where an event has a row for its start and one for its stop, join them."""
    if (status := status_column(table)) in (None, column):
        return
    words = np.array([plain(str(word)) for word in state_values(table, status)])
    if (points := words == "point").any():
        table.notes.append(f"Dropped {counted(points.sum(), 'point event')} without a duration.")
        table.keep_rows(~points)
        words = words[~points]
    clocks = [c for c in table.unused([column]) if table.kind(c) == "time"]
    if (asked := table.find_key(options, "time_column")) is not None:
        clocks = [asked]
    if "start" not in words or not clocks:
        return
    names = [c for c in table.unused([column]) if names_a_subject(table.headings[c])]
    keys = [*(asked_tracks(table, options.track_column) or names), column]
    key, times = table.track_labels(keys), table.times(clocks[0])
    rows = np.lexsort((times, key))
    starts, stops = (rows[words[rows] == word] for word in ("start", "stop"))
    if not np.array_equal(key[starts], key[stops], equal_nan=True):
        raise InputError(
            f"The starts and stops in {table.title(status)} do not pair up. Give each start its "
            "stop, or delete its row."
        )
    ends = np.full(table.rows, np.nan)
    ends[starts] = times[stops]
    table.decisions.append(f"Paired each start in {table.title(status)} with its stop.")
    table.replace(clocks[0], times)
    table.kinds[status] = "date"
    table.append("stop", ends, table.units[clocks[0]], None)
    table.keep_rows(words == "start")
