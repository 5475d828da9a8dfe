"""Putting a table's rows in order, and cutting them into runs of consecutive frames.

Rows that are already in order are scanned a block at a time, so a large file stays where it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_FRAMES, MAX_TRACKS
from torchep.readers import sampling
from torchep.readers.continuity import in_order
from torchep.readers.guards import check_count, check_loaded, counted, listing
from torchep.readers.roles import Roles
from torchep.readers.table import Table
from torchep.readers.views import BLOCK_VALUES, blocks

# If more of the frames than this have several rows, a label is missing: no splits explain it.
_MOST_SPLIT = 0.8


@dataclass(frozen=True)
class Stretches:
    """Stretches of consecutive frames that lie end to end, ordered by track and then by time.

    Attributes:
        times: (runs, 2) the first and last time stamp of each, if there are stamps.
    """

    lengths: np.ndarray
    track: np.ndarray
    first_frame: np.ndarray
    times: np.ndarray | None = None

    @classmethod
    def of(cls, track: np.ndarray, frames: np.ndarray, times: np.ndarray | None = None) -> Self:
        """Cut rows that are in order wherever the track changes or a frame number is missing."""
        other = np.append(True, np.diff(track) != 0)
        starts = np.flatnonzero(other | np.append(True, np.diff(frames) != 1))
        lengths = np.diff(starts, append=len(track))
        ends = None if times is None else np.c_[times[starts], times[starts + lengths - 1]]
        return cls(lengths, np.cumsum(other)[starts] - 1, frames[starts].astype(np.int64), ends)

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def dt(self) -> float | None:
        steps = (self.lengths - 1).sum()
        if self.times is None or steps == 0:
            return None
        return float(f"{(self.times[:, 1] - self.times[:, 0]).sum() / steps:.10g}")


@dataclass(frozen=True)
class _Block:
    track: np.ndarray
    frame: np.ndarray | None
    time: np.ndarray | None

    @property
    def clock(self) -> np.ndarray | None:
        return self.time if self.frame is None else self.frame

    def __getitem__(self, rows: slice | np.ndarray) -> "_Block":
        frame, time = (None if key is None else key[rows] for key in (self.frame, self.time))
        return _Block(self.track[rows], frame, time)

    def complete(self) -> np.ndarray:
        keys = [key for key in (self.track, self.frame, self.time) if key is not None]
        return np.logical_and.reduce([~np.isnan(key) for key in keys])

    def is_in_order(self) -> bool:
        tracks = np.diff(self.track)
        onward = True if self.clock is None else np.diff(self.clock) > 0
        return bool(self.complete().all() and ((tracks > 0) | ((tracks == 0) & onward)).all())


class Timeline:
    """The order and the stretches of a table's rows.

    With ``inexact``, the times may jitter by up to half a step.

    Attributes:
        order: the rows to keep, in order; None if that is all of them as they are.
        roles: as given, less a time or frame column that turned out to add nothing.
        stride: by how much the frame number rises from one row to the next.
    """

    def __init__(self, table: Table, roles: Roles, dt: float | None, inexact: bool = False) -> None:
        self.table, self.roles, self.given_dt, self.inexact = table, roles, dt, inexact
        self.order: np.ndarray | None = None
        self._sorted: _Block | None = None
        self.stride = 1
        stamps = roles.time if inexact and roles.time is not None else roles.overruled
        self._frames = _frames_from_stamps(table, roles, stamps)
        if not roles.keys and self._frames is None:
            count = len(table.lengths)
            self.runs = Stretches(table.lengths, np.arange(count), np.zeros(count, np.int64))
            return
        # Several labels are ranked together, which only works on all rows at once.
        several = len(roles.tracks) + (len(table.lengths) > 1) > 1
        if several or not all(block.is_in_order() for _, block in self._blocks()):
            self._sort()
        self._settle_clocks()
        self.runs = self._cut()

    def first_steps(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The table's rows before and after each of about ``count`` steps."""
        rows = np.arange(min(count, self.runs.lengths.sum()))
        later = rows[~np.isin(rows, self.runs.starts)]
        return self._row(later - 1), self._row(later)

    def _read(self, start: int, stop: int) -> _Block:
        if self._sorted is not None:
            block = self._sorted[start:stop]
            return replace(block, time=None if self.roles.time is None else block.time)
        table, roles = self.table, self.roles
        frame = time = None
        if roles.frame is not None:
            frame = table.times(roles.frame, start, stop).astype(np.float64)
            wrong = (np.abs(frame) > 2**53) | (np.abs(frame - np.round(frame)) > 0)
            remedy = "If the column holds times, name it with --time_column"
            self._refuse_any(wrong, roles.frame, start, "frame number", remedy)
        if roles.time is not None:
            time = table.times(roles.time, start, stop)
            self._refuse_any(np.abs(time) > 1e30, roles.time, start, "time", "Correct it")
        if self._frames is not None:
            frame = self._frames[start:stop]
        return _Block(table.track_labels(roles.tracks, start, stop), frame, time)

    def _refuse_any(
        self, wrong: np.ndarray, column: int, start: int, kind: str, remedy: str
    ) -> None:
        if wrong.any():
            table, row = self.table, start + int(wrong.argmax())
            raise InputError(
                f"{table.place(row).capitalize()}, {table.title(column)}, holds "
                f"{table.cell(column, row)}, which is no {kind}. {remedy}."
            )

    def _blocks(self) -> Iterator[tuple[int, _Block]]:
        """Blocks and their first rows. Each ends with the first row of the next."""
        for start, stop in blocks(self.table.rows if self.order is None else len(self.order)):
            yield start, self._read(start, stop + 1)

    def _row(self, position: Any) -> Any:
        """The table's row at a position in the order, or its rows at several."""
        return position if self.order is None else self.order[position]

    def _sort(self) -> None:
        table, roles = self.table, self.roles
        check_loaded(8 * table.rows * (len(roles.coordinates) + 4), "Sorting the rows")
        block = self._read(0, table.rows)
        complete = block.complete()
        keys = " or ".join(table.title(key) for key in roles.keys)
        if not complete.any():
            raise InputError(f"Every row lacks a value in {keys}. Check that the export finished.")
        if block.clock is None and not complete.all():
            raise InputError(
                f"{table.place(int(complete.argmin())).capitalize()} has no value in {keys}, and "
                "without frame numbers it is not known which track has the gap. Fill it in."
            )
        if missing := int((~complete).sum()):
            table.notes.append(f"Dropped {counted(missing, 'row')} with no value in {keys}.")
        self.order = in_order(np.where(complete, block.track, np.nan), block.clock)
        self._sorted = block = block[self.order]
        if block.clock is not None:
            twice = (np.diff(block.track) == 0) & (np.diff(block.clock) == 0)
            if twice.any():
                kept = ~self._repeated_rows(block, twice, self.order)
                self.order, self._sorted = self.order[kept], block[kept]

    def _repeated_rows(self, block: _Block, twice: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Which rows to drop where a track has several for one frame.

        Of exact copies, one is kept. Otherwise the track has split or is about to merge, and it is
        not known which row continues which, so all are dropped.
        """
        table, roles = self.table, self.roles
        x = table.numbers(roles.coordinates, 0, table.rows)[order]
        moment = np.append(0, np.cumsum(~twice))
        differs = twice & (np.nan_to_num(x[1:]) != np.nan_to_num(x[:-1])).any(1)
        split = np.bincount(moment[1:], differs, moment[-1] + 1) > 0
        stretches = np.count_nonzero(np.diff(split, prepend=False) & split)
        tracks = np.unique(block.track[split[moment]])
        # Stamps that are rounded too coarsely repeat every so often, all through a track.
        rounded = block.frame is None and stretches > max(2 * len(tracks), len(split) / 100)
        if split.any() and (not roles.tracks or rounded or split.mean() > _MOST_SPLIT):
            raise self._repeated(int(differs.argmax()))
        copies = np.append(False, twice) & ~split[moment]
        if copies.any():
            table.notes.append(f"Dropped {counted(copies.sum(), 'row')} that repeat another.")
        dropped = split[moment]
        if split.any():
            first = order[np.searchsorted(block.track, tracks[:100])]
            names = [table.track_name(roles.tracks, row) for row in first]
            # -1 is the usual label of spots that belong to no track.
            for track, name in zip(tracks, names, strict=False):
                dropped |= (block.track == track) & (name in ("-1", "-1.0"))
            table.notes.append(
                f"Broke {counted(len(tracks), 'track')} at a split or merge ({listing(names, 5)}), "
                f"and dropped {counted(dropped.sum(), 'row')} whose branch is not known."
            )
        return copies | dropped

    def _repeated(self, position: int) -> InputError:
        table, roles = self.table, self.roles
        kind, column = ("time", roles.time) if roles.frame is None else ("frame", roles.frame)
        first, second = self._row(position), self._row(position + 1)
        track = f" of track {table.track_name(roles.tracks, first)}" if roles.tracks else ""
        rounded = " If the stamps are rounded too coarsely, give --time_column none and --dt."
        return InputError(
            f"Two rows, {table.place(first)} and {table.place(second)}, are both {kind} "
            f"{table.cell(column or 0, first)}{track} ({table.title(column or 0)}). Name the "
            "column that tells tracks apart with --track_column; if several do so together, join "
            f"them with commas.{rounded if kind == 'time' else ''}"
        )

    def _settle_clocks(self) -> None:
        """Deal with frames that count in steps, and with times that are only frame numbers."""
        block, roles = self._read(0, 4 * BLOCK_VALUES), self.roles
        if block.frame is None or roles.frame is None:
            return
        steps = np.diff(block.frame)[np.diff(block.track) == 0].astype(np.int64)
        self.stride = max(frame_stride(steps), 1)
        if roles.time is not None and block.time is not None and self.given_dt is not None:
            copied = np.array_equal(block.time, block.frame) and not self.table.units[roles.time]
            self.roles = replace(roles, time=None) if copied else roles

    def _neighbours(self, block: _Block) -> np.ndarray:
        """Which rows are followed by the next frame of their track, going by all but the time."""
        linked = np.diff(block.track) == 0
        return linked if block.frame is None else linked & (np.diff(block.frame) == self.stride)

    def _cut(self) -> Stretches:
        table, roles = self.table, self.roles
        sample, clock = self._read(0, 4 * BLOCK_VALUES), None
        if sample.time is not None and roles.time is not None:
            title, linked = table.title(roles.time), self._neighbours(sample)
            if self.inexact:
                intervals = np.diff(sample.time)[np.diff(sample.track) == 0]
                sampling.check_one_rate(intervals, title, "keep a part with one frame rate")
            else:
                numbered = sample.frame is not None
                clock = sampling.StampCheck(sample.time, linked, numbered, self.given_dt, title)
        # Only the first and the last row of each stretch are kept.
        kept, edges, count = [sample[:1]], [np.zeros(1, np.int64)], 0
        for start, block in self._blocks():
            linked = self._neighbours(block)
            if clock is not None and block.time is not None:
                linked = clock.consecutive(
                    block.time, linked, lambda i, at=start: table.place(self._row(at + i))
                )
            breaks = np.flatnonzero(~linked)
            count += len(breaks)
            check_count(count, 10 * MAX_TRACKS, "gaps or more", "Check the frame numbers.")
            kept.append(block[np.c_[breaks, breaks + 1].ravel()])
            edges.append(start + breaks + 1)
        ends = _joined([*kept, block[-1:]])
        first, starts = ends[::2], np.concatenate(edges)
        lengths = np.diff(starts, append=start + len(block.track))
        track = np.cumsum(np.diff(first.track, prepend=first.track[0]) != 0)
        times = None if ends.time is None else ends.time.reshape(-1, 2).astype(np.float64)
        runs = Stretches(lengths, track, np.zeros_like(lengths), times)
        if gaps := len(lengths) - 1 - int(track[-1]):
            table.notes.append(f"Broke tracks at {counted(gaps, 'gap')}, where frames are missing.")
        frames = _frames_from_times(runs) if first.frame is None else first.frame // self.stride
        if not np.ptp(frames) <= MAX_FRAMES:
            raise InputError(
                f"The data spans {np.ptp(frames):.3g} frames, and the limit is {MAX_FRAMES:.0e}. "
                f"Check {table.place(self._row(starts[np.abs(frames).argmax()]))}."
            )
        return replace(runs, first_frame=frames.astype(np.int64))


def frame_stride(rises: np.ndarray) -> int:
    """The step of the frame numbers. A few rows off the grid, such as a run's last, are allowed."""
    if len(rises) == 0:
        return 1
    usual = np.quantile(rises, [0.1, 0.02], method="lower")
    return int(next((u for u in usual if np.mean(rises % u == 0) > 0.9), np.gcd.reduce(rises)))


def _frames_from_stamps(table: Table, roles: Roles, column: int | None) -> np.ndarray | None:
    if column is None or roles.frame is not None:
        return None
    check_loaded(8 * table.rows * (len(roles.coordinates) + 8), "Finding the gaps")
    try:
        times = table.times(column)
    except InputError:
        return None
    track = table.track_labels(roles.tracks)
    # Stamps that serve as the time put the rows in order whatever the coordinates do.
    x = table.numbers([column] if column == roles.time else roles.coordinates[:8], 0, table.rows)
    return sampling.frames_from_inexact(times, track, np.where(np.isfinite(x), x, np.nan))


def _joined(parts: list[_Block]) -> _Block:
    keys = [[getattr(part, key) for part in parts] for key in ("frame", "time")]
    frame, time = (None if key[0] is None else np.concatenate(key) for key in keys)
    return _Block(np.concatenate([part.track for part in parts]), frame, time)


def _frames_from_times(runs: Stretches) -> np.ndarray:
    if runs.times is None or not runs.dt:
        return np.zeros(len(runs.lengths))
    # Counting from stamp to stamp keeps a small error in dt from adding up.
    stamps, which = np.unique(runs.times.ravel(), return_inverse=True)
    counts = np.round(np.diff(stamps, prepend=stamps[0]) / runs.dt).cumsum()
    direct = np.round((stamps - stamps[0]) / runs.dt)
    frames = counts[which].reshape(-1, 2)
    if not np.array_equal(frames[:, 1] - frames[:, 0], runs.lengths - 1):
        # The tracks do not share one clock.
        frames = direct[which].reshape(-1, 2)
    origin = stamps[0] / runs.dt
    return frames[:, 0] + (round(origin) if abs(origin) < 2**50 else 0)
