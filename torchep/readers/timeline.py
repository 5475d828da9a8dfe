"""Putting a table's rows in order, and cutting them into runs of consecutive frames.

Rows that are already in order are scanned a block at a time, so a large file stays where it is.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_FRAMES, MAX_TRACKS
from torchep.readers import sampling
from torchep.readers.guards import check_count, check_loaded, counted
from torchep.readers.roles import Roles
from torchep.readers.table import Table
from torchep.readers.views import BLOCK_VALUES, blocks


@dataclass(frozen=True)
class Runs:
    """Runs of consecutive frames that lie end to end, ordered by track and then by time.

    Attributes:
        times: (runs, 2) the first and last time stamp of each, if there are stamps.
    """

    lengths: np.ndarray
    track: np.ndarray
    first_frame: np.ndarray
    times: np.ndarray | None = None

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


class Timeline:
    """The order and the runs of a table's rows.

    Attributes:
        order: the rows to keep, in order; None if that is all of them as they are.
        roles: as given, less a time or frame column that turned out to add nothing.
    """

    def __init__(self, table: Table, roles: Roles, dt: float | None) -> None:
        self.table, self.roles, self.given_dt = table, roles, dt
        self.order: np.ndarray | None = None
        self._sorted: _Block | None = None
        self._stride = 1
        if not roles.keys:
            count = len(table.lengths)
            self.runs = Runs(table.lengths, np.arange(count), np.zeros(count, np.int64))
            return
        nested = roles.track is not None and len(table.lengths) > 1
        if nested or not all(self._in_order(block) for _, block in self._blocks()):
            self._sort(nested)
        self._settle_clocks()
        self.runs = self._cut()

    def _read(self, start: int, stop: int) -> _Block:
        if self._sorted is not None:
            block = self._sorted[start:stop]
            return replace(
                block,
                frame=None if self.roles.frame is None else block.frame,
                time=None if self.roles.time is None else block.time,
            )
        table, roles, stop = self.table, self.roles, min(stop, self.table.rows)
        frame = None if roles.frame is None else table.column(roles.frame, start, stop)
        time = None if roles.time is None else table.times(roles.time, start, stop)
        if frame is not None and roles.frame is not None:
            frame = frame.astype(np.float64)
            wrong = (np.abs(frame) > 2**53) | (np.abs(frame - np.round(frame)) > 0)
            if wrong.any():
                row = start + int(wrong.argmax())
                raise InputError(
                    f"{table.place(row).capitalize()}, {table.title(roles.frame)}, holds "
                    f"{table.cell(roles.frame, row)}, which is no frame number. If the column "
                    "holds times, name it with --time_column."
                )
        if time is not None and roles.time is not None and (np.abs(time) > 1e30).any():
            row = start + int((np.abs(time) > 1e30).argmax())
            raise InputError(
                f"{table.place(row).capitalize()}, {table.title(roles.time)}, holds "
                f"{table.cell(roles.time, row)}, which is no time. Correct it."
            )
        if roles.track is None:
            return _Block(table.track_of(start, stop), frame, time)
        return _Block(table.labels(roles.track, start, stop), frame, time)

    def _blocks(self) -> Iterator[tuple[int, _Block]]:
        """Blocks and their first rows. Each ends with the first row of the next."""
        for start, stop in blocks(self.table.rows if self.order is None else len(self.order)):
            yield start, self._read(start, stop + 1)

    def _row(self, position: int) -> int:
        return int(position if self.order is None else self.order[position])

    @staticmethod
    def _in_order(block: _Block) -> bool:
        tracks = np.diff(block.track)
        onward = True if block.clock is None else np.diff(block.clock) > 0
        return bool(block.complete().all() and ((tracks > 0) | ((tracks == 0) & onward)).all())

    def _sort(self, nested: bool) -> None:
        table, roles = self.table, self.roles
        check_loaded(8 * table.rows * (len(roles.coordinates) + 4), "Sorting the rows")
        block = self._read(0, table.rows)
        complete = block.complete()
        if nested:
            ranks = np.unique(block.track, return_inverse=True)[1]
            block = replace(block, track=table.track_of(0, table.rows) * table.rows + ranks)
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
        rows = np.flatnonzero(complete)
        kept = block[rows]
        self.order = rows[np.lexsort([k for k in (kept.clock, kept.track) if k is not None])]
        self._sorted = block = block[self.order]
        if block.clock is not None:
            twice = (np.diff(block.track) == 0) & (np.diff(block.clock) == 0)
            if twice.any():
                raise self._repeated(int(twice.argmax()))

    def _repeated(self, position: int) -> InputError:
        table, roles = self.table, self.roles
        kind, column = ("time", roles.time) if roles.frame is None else ("frame", roles.frame)
        first, second = self._row(position), self._row(position + 1)
        track = "" if roles.track is None else f" of track {table.cell(roles.track, first)}"
        rounded = (
            " If the stamps are rounded too coarsely, give --time_column none and --dt."
            if kind == "time"
            else ""
        )
        return InputError(
            f"Two rows, {table.place(first)} and {table.place(second)}, are both {kind} "
            f"{table.cell(column or 0, first)}{track} ({table.title(column or 0)}). Name the "
            "column that tells tracks apart with --track_column, or remove repeated rows and "
            f"tracks that split or merge.{rounded}"
        )

    def _settle_clocks(self) -> None:
        """Deal with frames that count in steps, and with times that are only frame numbers."""
        block, roles = self._read(0, 4 * BLOCK_VALUES), self.roles
        if block.frame is None or roles.frame is None:
            return
        steps = np.diff(block.frame)[np.diff(block.track) == 0].astype(np.int64)
        stride = int(np.gcd.reduce(steps)) if len(steps) else 1
        if roles.time is not None and block.time is not None:
            copied = np.array_equal(block.time, block.frame) and not self.table.units[roles.time]
            if copied and self.given_dt is not None:
                self.roles = roles = replace(roles, time=None)
        if stride > 1 and roles.time is None and not roles.guessed:
            raise InputError(
                f"The frames in {self.table.title(roles.frame or 0)} are numbered in steps of "
                f"{stride}, so no two are consecutive. To take the rows as consecutive, give "
                "--frame_column none, and the time between rows as --dt."
            )
        self._stride = max(stride, 1)

    def _neighbours(self, block: _Block) -> np.ndarray:
        """Which rows are followed by the next frame of their track, going by all but the time."""
        linked = np.diff(block.track) == 0
        return linked if block.frame is None else linked & (np.diff(block.frame) == self._stride)

    def _cut(self) -> Runs:
        table, roles = self.table, self.roles
        sample, clock = self._read(0, 4 * BLOCK_VALUES), None
        if sample.time is not None and roles.time is not None:
            numbered = sample.frame is not None
            title = table.title(roles.time)
            clock = sampling.Clock(
                sample.time, self._neighbours(sample), numbered, self.given_dt, title
            )
        firsts, lasts, edges, count = [sample[:1]], [], [np.zeros(1, np.int64)], 0
        for start, block in self._blocks():
            linked = self._neighbours(block)
            if clock is not None and block.time is not None:
                linked = clock.consecutive(
                    block.time, linked, lambda i, at=start: table.place(self._row(at + i))
                )
            breaks = np.flatnonzero(~linked)
            count += len(breaks)
            check_count(count, 10 * MAX_TRACKS, "gaps or more", "Check the frame numbers.")
            firsts.append(block[breaks + 1])
            lasts.append(block[breaks])
            edges.append(start + breaks + 1)
        first, last = _joined(firsts), _joined([*lasts, block[-1:]])
        starts = np.concatenate(edges)
        lengths = np.diff(starts, append=start + len(block.track))
        track = np.cumsum(np.diff(first.track, prepend=first.track[0]) != 0)
        runs = Runs(lengths, track, np.zeros_like(lengths))
        if first.time is not None and last.time is not None:
            runs = replace(runs, times=np.column_stack([first.time, last.time]).astype(np.float64))
        if gaps := len(lengths) - 1 - int(track[-1]):
            table.notes.append(f"Broke tracks at {counted(gaps, 'gap')}, where frames are missing.")
        frames = _frames_from_times(runs) if first.frame is None else first.frame // self._stride
        if not np.ptp(frames) <= MAX_FRAMES:
            raise InputError(
                f"The data spans {np.ptp(frames):.3g} frames, and the limit is {MAX_FRAMES:.0e}. "
                f"Check {table.place(self._row(starts[np.abs(frames).argmax()]))}."
            )
        return replace(runs, first_frame=frames.astype(np.int64))


def _joined(parts: list[_Block]) -> _Block:
    keys = [[getattr(part, key) for part in parts] for key in ("frame", "time")]
    frame, time = (None if key[0] is None else np.concatenate(key) for key in keys)
    return _Block(np.concatenate([part.track for part in parts]), frame, time)


def _frames_from_times(runs: Runs) -> np.ndarray:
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
    return frames[:, 0] + (round(origin) if math.fabs(origin) < 2**50 else 0)
