"""Telling events from frames, and giving each event its dwell time.

A dwell time that goes to the wrong state makes an equilibrium look irreversible. So whose dwell a
row gives is settled by its other columns, or else checked against the dwell times themselves.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchep.data.states import encoded
from torchep.errors import InputError
from torchep.readers import guess
from torchep.readers.continuity import FEWEST_STEPS, in_order, means_by
from torchep.readers.guards import counted
from torchep.readers.names import plain, span_kind
from torchep.readers.options import ReadOptions
from torchep.readers.prepare import Recording
from torchep.readers.roles import Roles
from torchep.readers.spans import Spans, excess
from torchep.readers.state_roles import Neighbours
from torchep.readers.stated import stated_step
from torchep.readers.states import jump_columns, state_values
from torchep.readers.table import Table, combined
from torchep.readers.time_step import TimeStep, stated_time_step
from torchep.readers.timeline import Stretches

# Samples at random times lie this many median intervals apart once in a billion.
_PAUSE = 30
# Twice the log-likelihood by which another state must explain the dwell times better.
_BETTER = 30


@dataclass(frozen=True)
class Intervals:
    """The times around each row of a table, in the order of its tracks and times.

    Attributes:
        before, after: the time up to the row's moment, and from it to the next row's.
        linked: which rows are followed by the next of their track, with nothing in between.
        exits: the row's state ends at its moment, so that ``before`` is its dwell time.
        settled: the columns leave no doubt about ``exits``.
    """

    moments: np.ndarray
    before: np.ndarray
    after: np.ndarray
    linked: np.ndarray
    exits: bool
    settled: bool


class StateRows:
    """The rows of a table of states, in the order of their tracks and times.

    Attributes:
        roles: as given, less a guessed clock that turned out to be none.
        kind: "frames" if the rows are evenly spaced, "events" if each is one visit to a state, and
            "samples" if they are neither.
    """

    clock: int | None
    repeats: bool
    on_grid: bool

    def __init__(
        self, table: Table, roles: Roles, spans: Spans, codes: np.ndarray, options: ReadOptions
    ) -> None:
        self.table, self.spans, self.options, self.all_codes = table, spans, options, codes
        self._arrange(roles)
        if roles.guessed and not self.on_grid and not self._agreement():
            self._ask_about(self.clock, "rises as a time does", "time_column")
            self._arrange(replace(roles, time=None, frame=None, guessed=False, unitless=False))
        elif roles.overruled is not None and not (self.repeats or options.dwell_column):
            self.roles = replace(roles, overruled=None)
        if self.durations is None and not (self.on_grid or self.repeats or options.dwell_column):
            self._find_other_end()
        self.kind = self._kind(roles.overruled)

    def _find_other_end(self) -> None:
        """Take a column of any name for the events' starts, ends or durations, if it is that."""
        table, spans = self.table, self.spans
        for c in filter(table.is_clean, table.unused([*self.roles.keys, *self.roles.coordinates])):
            for role in ("start", "end", "dwell"):
                self.spans = replace(spans, **{role: c})
                found = self.spans.durations(table, self.clock, self.options)
                if found is None or np.mean(found > 0) < 0.9:
                    continue
                self.durations = found[self.rows].astype(np.float64)
                ends, misfit = self._agreement() or (False, self.inside)
                fits = np.count_nonzero(misfit) < self.inside.sum() / 10
                # A time since the row before says nothing on whose dwell it is.
                if fits and not (ends and role == "dwell"):
                    table.decisions.append(f"The times show that {table.title(c)} is the {role}.")
                    return
        self.spans, self.durations = spans, None

    def _arrange(self, roles: Roles) -> None:
        table, self.roles, self.clock = self.table, roles, roles.timer
        times = None if self.clock is None else table.times(self.clock)
        track = table.track_labels(roles.tracks)
        self.rows = rows = in_order(track, times)
        self.track, self.codes = track[rows], self.all_codes[rows]
        self.times = np.arange(len(rows)) if times is None else times[rows].astype(np.float64)
        durations = self.spans.durations(table, self.clock, self.options)
        self.durations = None if durations is None else durations[rows].astype(np.float64)
        self.inside = np.append(np.diff(self.track) == 0, False)
        self.steps = np.where(self.inside, np.diff(self.times, append=np.nan), np.nan)
        self.repeats = Neighbours.of(self.codes, self.track, None).persist
        steps = self.steps[self.inside]
        ratios = steps / np.median(steps) if len(steps) else np.ones(1)
        self.even = bool((np.abs(ratios - 1) < 0.25).all())
        self.on_grid = bool(np.mean(np.abs(ratios - 1) < 0.5) > 0.5 > 10 * np.mean(ratios < 0.5))

    def _kind(self, overruled: int | None) -> str:
        table, roles, durations = self.table, self.roles, self.durations
        agreed = self._agreement()
        # A clock that is even while the durations differ only counts the events.
        counts = self.clock is None or (
            self.on_grid
            and (roles.guessed or (roles.time is None and not self.repeats))
            and (self.even or not agreed or (agreed[1] < 0).any())
        )
        self.listed = counts and durations is not None and self.spans.dwell is not None
        if durations is not None and self.listed:
            if np.nanmin(durations, initial=np.inf) < np.nanmax(durations, initial=0):
                return "events"
            dwell = self.spans.dwell or 0
            table.stated += stated_step(durations[0], table.units[dwell], table.title(dwell), "row")
            return "frames"
        if self.clock is None or (counts and self.even):
            pair = jump_columns(table) or ()
            unused = table.unused([*roles.keys, *roles.coordinates, *pair, overruled])
            dwells = (c for c in unused if table.is_clean(c) and np.nanmin(table.column(c)) >= 0)
            self._ask_about(next(dwells, None), "may hold the dwell times", "dwell_column")
            return "frames"
        # Rounded times may coincide now and then. Where a third do, tracks are mixed up.
        if 3 * np.sum(self.steps == 0) >= max(self.inside.sum(), 1):
            raise InputError(
                "Time hardly advances from row to row. If the rows belong to several tracks, name "
                "their column with --track_column. Otherwise check --time_column, and its digits."
            )
        if self.options.events is not None:
            return "events"
        lasting = durations is not None and np.nanstd(durations) > 0.25 * np.nanmean(durations)
        if self.even or (self.on_grid and self.repeats and not (lasting and agreed)):
            return "frames"
        named = durations is not None or span_kind(table.headings[self.clock])
        return "samples" if self.repeats and not named else "events"

    def _ask_about(self, column: int | None, finding: str, option: str) -> None:
        """Refuse a list of jumps beside a column that may time them, unless it is read per jump."""
        options = self.options
        timed = self.durations is not None or getattr(options, option) is not None
        if column is None or timed or self.repeats or options.dt == 1:
            return
        raise InputError(
            f"The rows are events, since states do not repeat, and {self.table.title(column)} "
            f"{finding}. If so, give --{option} {self.table.typed(column)}. If another column "
            "times them, name it as --time_column or --dwell_column. If none does, give "
            f"--{option} none."
        )

    def _agreement(self) -> tuple[bool, np.ndarray] | None:
        """Return whether the times end the durations, and their ``excess``, if most agree."""
        if self.durations is None or self.clock is None:
            return None
        side = span_kind(self.table.headings[self.clock])
        ways = {"start": [False], "end": [True]}.get(side or "", [False, True])
        found = [(w, excess(self.steps, np.roll(self.durations, -w), self.times)) for w in ways]
        best = min(found, key=lambda way: np.count_nonzero(way[1]))
        return best if np.count_nonzero(best[1]) < self.inside.sum() / 2 else None

    def recording(self) -> tuple[Recording, TimeStep]:
        """Return events or samples, and the mean time between them."""
        table, options = self.table, self.options
        self._refuse_unplaced()
        found = self._listed() if self.listed else self._timed()
        exits, linked = self._exits(found), found.linked & self._chained()
        factor, step = self._unit()
        waits = factor * np.nan_to_num(found.before if exits else found.after)
        if gaps := int(np.sum(self.inside & ~linked)):
            table.notes.append(f"Broke tracks at {counted(gaps, 'gap')}, where no state is known.")
        kept = np.ones(len(waits), bool)
        if options.time_range is not None:
            starts = factor * found.moments - waits * exits
            kept = (options.time_range[0] <= starts) & (starts <= options.time_range[1])
            if not kept.any():
                raise InputError(f"--time_range holds no row: the last is at {starts.max():.10g}.")
            table.notes.append(f"Dropped {counted(np.sum(~kept), 'row')} outside the time range.")
        codes, waits, track = self.codes[kept], waits[kept], self.track[kept]
        joined = np.append(False, (linked & np.roll(kept, -1))[kept][:-1])
        if self.kind == "events":
            first = np.flatnonzero(~joined | (np.diff(codes, prepend=np.nan) != 0))
            if merged := len(codes) - len(first):
                visits = np.unique(combined([track, codes]))
                if self.listed and merged > FEWEST_STEPS * len(first) and len(visits) == len(first):
                    raise InputError(
                        "The dwell times are grouped by state, so the order of the visits is lost. "
                        "Export them in order of time, or with the time at which each starts."
                    )
                table.notes.append(f"Merged {counted(merged, 'row')} with the same state before.")
            waits = np.add.reduceat(waits, first)
            codes, track, joined = codes[first], track[first], joined[first]
        steps = waits[:-1][joined[1:] & np.isfinite(np.diff(codes))]
        runs = Stretches.of(track, np.cumsum(2 - joined))
        runs = replace(runs, first_frame=runs.starts)
        timed = waits if self.kind == "events" else None
        step = replace(step, dt=float(steps.mean()) if steps.any() else None)
        return Recording(codes[:, None], runs, table.notes, waits=timed), step

    def _refuse_unplaced(self) -> None:
        """Refuse rows that lack a time or a track, or whose order nothing else confirms."""
        table, rows, clock = self.table, self.rows, self.clock or 0
        if len(rows) < table.rows:
            row = int(np.setdiff1d(np.arange(table.rows), rows)[0])
            c = next((c for c in self.roles.tracks if np.isnan(table.labels(c)[row])), clock)
            raise InputError(
                f"There is no {'time' if c == clock else 'track'} in {table.place(row)}, "
                f"{table.title(c)}. Fill it in, or delete the row."
            )
        back = np.flatnonzero((np.diff(rows) < 0) & self.inside[:-1])
        if len(back) and not self.listed and not self._agreement():
            jumps = not Neighbours.of(self.all_codes, self.track[np.argsort(rows)], None).persist
            listed = f" If the times are dwells, give --dwell_column {table.typed(clock)}."
            # Sorting is right if it is what turns the rows into jumps.
            if jumps or self.repeats:
                raise InputError(
                    f"The events are out of order: time runs backwards at "
                    f"{table.place(rows[back[0]])}. Sort the rows by time or, if a new track "
                    "begins there, name the column of tracks with --track_column."
                    f"{listed if jumps and self.repeats else ''}"
                )
        if self.durations is not None and len(negative := np.flatnonzero(self.durations < 0)):
            raise InputError(
                f"The duration in {table.place(rows[negative[0]])} is negative. Correct it or, if "
                "that number marks an unknown duration, name it with --missing."
            )

    def _listed(self) -> Intervals:
        """Return the intervals of a list of dwell times."""
        table, dwell, durations = self.table, self.spans.dwell or 0, self.durations
        assert durations is not None
        rises = np.diff(durations)[self.inside[:-1]]
        if np.sum(rises > 0) >= FEWEST_STEPS and np.mean(rises < 0) < 0.01:
            raise InputError(
                f"The values in {table.title(dwell)} only rise, so they are no dwell times. If "
                "each is the time at which its state ends, give --time_column "
                f"{table.typed(dwell)} --dwell_column none --events exits."
            )
        passed = np.append(0, np.nancumsum(durations))
        moments = passed[1:] - passed[np.searchsorted(self.track, self.track)]
        after = np.where(self.inside, np.roll(durations, -1), np.nan)
        # A missing number in a column that counts the events is a gap.
        linked = self.steps < 1.5 * np.nanmedian(np.append(self.steps, np.inf))
        return Intervals(moments, durations, after, linked, exits=True, settled=False)

    def _timed(self) -> Intervals:
        """Return the intervals between the times, and the gaps that any durations leave."""
        table, clock, steps, linked = self.table, self.clock or 0, self.steps, self.inside
        side = span_kind(table.headings[clock])
        # The first state began at time 0 only if that makes its dwell an ordinary one.
        ordinary = (self.times >= 0) & (self.times <= np.nanmax(steps, initial=0))
        before = np.where(np.roll(linked, 1), np.roll(steps, 1), self.times * ordinary)
        if self.kind == "samples":
            linked = steps < _PAUSE * np.nanmedian(steps)
        if self.durations is None:
            named = side in ("start", "end")
            return Intervals(self.times, before, steps, linked, side == "end", settled=named)
        if (agreed := self._agreement()) is None or (agreed[1] < 0).any():
            problem = "Most events do not last until the next one"
            if agreed is not None:
                row = self.rows[agreed[1].argmin()]
                problem = f"The event in {table.place(row)} overlaps the next"
            raise InputError(
                f"{problem}, going by {table.title(clock)} and the durations. If they belong to "
                "several tracks, name their column with --track_column. If each state lasts until "
                "the next row's time, give --dwell_column none."
            )
        exits, gaps = agreed[0], agreed[1] > 0
        if exits:
            scale = np.nanmedian(np.roll(steps, 1) / self.durations)
            before = np.where(np.roll(linked & ~gaps, 1), before, scale * self.durations)
        settled, dwell = side == "end" or not exits, self.spans.dwell
        # A waiting time that ends at a row is the wait for that row's state.
        exits = exits and (settled or dwell is None or "wait" not in plain(table.headings[dwell]))
        return Intervals(self.times, before, steps, linked & ~gaps, exits, settled)

    def _exits(self, found: Intervals) -> bool:
        """Return whether each row ends its state, and say so. Refuse if the dwell times deny it."""
        table, column = self.table, self.roles.coordinates[0]
        if self.kind == "samples":
            # In samples, a long wait goes before a change; in events, after it. Taking one for the
            # other would look irreversible, and the order of the rows alone is safe for both.
            table.decisions.append(
                "The times are uneven, and states repeat. Only the rows' order is used, with dt as "
                "their mean spacing. If each row begins its state, give --events entries."
            )
            return False
        exits, pair = found.exits, list(jump_columns(table) or ())
        if self.options.events is not None:
            exits = self.options.events == "exits"
        elif column in pair or not found.settled:
            # A row that names two states tells of a jump, which ends one and begins the other.
            if column in pair and not found.settled:
                exits = column == pair[0]
            waits = np.where(found.linked, found.before if exits else found.after, np.nan)
            denied = _belong_to(np.roll(self.codes, 1 if exits else -1), self.codes, waits)
            if denied and exits != self.listed:
                # The usual reading fits: a time begins its row's state, and a dwell is its own.
                exits = bool(self.listed)
            elif denied:
                right, wrong = ("entries", "exits") if exits else ("exits", "entries")
                raise InputError(
                    f"If each row {'ends' if exits else 'begins'} its state in "
                    f"{table.title(column)}, the dwell times depend on the "
                    f"{'previous' if exits else 'next'} state and not on their own. So the rows "
                    f"seem to be {right}: give --events {right}. If not, give --events {wrong}."
                )
        table.decisions.append(
            f"Each row is the {'exit from' if exits else 'entry into'} its state in "
            f"{table.title(column)}; dt is the mean dwell time."
        )
        if self.durations is not None:
            unknown = np.isnan(found.before if exits else found.after) & self.inside
            found.linked[unknown] = False
        return exits

    def _chained(self) -> np.ndarray:
        """Return which jumps end in the state that the next one starts from, where rows say so."""
        pair = jump_columns(self.table)
        if pair is None or self.roles.coordinates[0] not in pair:
            return self.inside
        values = [state_values(self.table, c)[self.rows].astype(object) for c in pair]
        before, after = encoded(np.concatenate(values))[0].reshape(2, -1)
        broken = self.inside & (np.abs(np.roll(before, -1) - after) > 0)
        # The pairs that are left would then only fit by chance.
        if broken.sum() > max(self.inside.sum() / 3, FEWEST_STEPS):
            raise InputError(
                f"{broken.sum():,} jumps, such as that in "
                f"{self.table.place(self.rows[broken.argmax()])}, end in another state than the "
                "next one starts from. Put the rows in order of time, oldest first, or name the "
                "column of tracks with --track_column."
            )
        return ~broken

    def _unit(self) -> tuple[float, TimeStep]:
        """Return the factor that turns the intervals into times, and where those come from."""
        table, options = self.table, self.options
        column = (self.spans.dwell if self.listed else self.clock) or 0
        numbered = column == self.roles.frame
        if numbered or "frame" in plain(table.headings[column]):
            stated = stated_time_step(table, options)
            if options.dt or stated.dt:
                return options.dt or stated.dt or 1, replace(stated, origin=table.title(column))
            if numbered:
                raise InputError("The time between frames is not known. Give it with --dt.")
        elif options.dt is not None:
            frames = guess.is_whole(self.times) and not (self.listed or table.units[column])
            raise InputError(
                "The rows have uneven times of their own, so leave out --dt."
                + f" If they count frames, give --frame_column {table.typed(column)}." * frames
            )
        return 1, TimeStep(None, table.title(column), table.units[column])


def _belong_to(others: np.ndarray, codes: np.ndarray, waits: np.ndarray) -> bool:
    """Whether the states ``others`` explain the ``waits``, and their own states add nothing."""
    known = np.isfinite(others + codes + waits)
    if known.sum() < FEWEST_STEPS:
        return False
    others, codes, waits = (values[known][: 2**16] for values in (others, codes, waits))
    sizes = np.log(waits + waits.mean() / 10)[:, None]
    both = combined([others, codes])
    own, other, joint = (
        len(sizes) * np.log(np.square(sizes - means_by(sizes, labels)).sum())
        for labels in (codes, others, both)
    )
    return own - other > _BETTER and other - joint < _BETTER + 2 * len(np.unique(both))
