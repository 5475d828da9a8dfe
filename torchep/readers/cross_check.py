"""Checking a table's roles against its motion: no unused column may explain the data better.

A reading is a choice of track labels and a clock, and it implies a set of steps. A rival reading
is better if the steps that it does without are jumps beside its own (``continuity.are_jumps``), or
if it tells apart rows that had the same track and time. A rival that is certainly better is taken,
and one that is likely better is named in a refusal. What the user chose is never overruled: then
the finding is only reported.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import combinations

import numpy as np

from torchep.errors import InputError
from torchep.readers import continuity, guess, likeness
from torchep.readers.continuity import FEWEST_STEPS, SCRAMBLED, SMOOTH, Certainty, RowPairs
from torchep.readers.guards import listing
from torchep.readers.lost import without_lost
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.roles import Roles, find_roles, refuse_suspects
from torchep.readers.table import Table

# Rows that are examined: of a table in memory with unused columns, and of any other.
_MANY_ROWS, _FEW_ROWS = 2**21, 2**16
_MOST_COORDINATES, _MOST_CANDIDATES, _MOST_PAIRED, _MOST_CHANGES = 8, 64, 6, 4
# Tracks are refused if this share of their steps goes to another object.
_MOST_SWAPPED = 0.05


@dataclass(frozen=True)
class Rival:
    """A reading that explains the data better.

    Attributes:
        unshares: it tells apart rows that had the same track and time.
        merit: what ranks rivals.
    """

    tracks: list[int]
    clock: int | None
    evidence: Certainty
    unshares: bool
    merit: tuple[float, ...]


def checked_roles(table: Table, options: ReadOptions) -> Roles:
    """Return the roles of a table's columns. What the motion decided goes into its decisions."""
    tracks = clock = None
    for _ in range(_MOST_CHANGES):
        roles = find_roles(table, options, tracks, clock)
        sample = MotionCheck(table, roles, options)
        rival = max(sample.rivals(), key=lambda rival: rival.merit, default=None)
        if rival is None:
            break
        new_tracks, new_clock = rival.tracks != roles.tracks, rival.clock != roles.clock
        named_clock = roles.clock is not None and not roles.guessed
        option = options.time_column if roles.frame is None else options.frame_column
        chosen_clock = roles.clock in roles.keys and option is not None
        fixed_clock = chosen_clock or switched_off(options.frame_column)
        finding, remedy = _finding(table, roles, rival), _as_options(table, roles, rival, rival)
        if (new_tracks and options.track_column is not None) or (new_clock and fixed_clock):
            if sample.steps.shared > len(sample.steps):
                raise InputError(f"{finding} Give {remedy}.")
            table.decisions.append(f"{finding} The options overrule that; {remedy} would use it.")
            break
        if rival.evidence < Certainty.CERTAIN or (new_clock and named_clock):
            kept = _as_options(table, roles, rival, roles)
            raise InputError(f"{finding} If that is so, give {remedy}. If not, give {kept}.")
        table.decisions.append(f"{finding} It was read that way.")
        tracks, clock = rival.tracks or None, rival.clock if new_clock else clock
    refuse_suspects(table, roles)
    if len(sample.steps) >= FEWEST_STEPS:
        table.decisions += sample.remaining_doubts()
        if table.in_memory and not roles.asked and not options._all_columns:
            likeness.check_coordinates(table, roles, sample.unused, sample.steps, sample.rows)
    return roles


class MotionCheck:
    """The first rows of a table, under its present roles."""

    def __init__(self, table: Table, roles: Roles, options: ReadOptions) -> None:
        self.table, self.roles, self.options = table, roles, options
        self.unused = table.unused([*roles.keys, *roles.coordinates])
        many = table.in_memory and (self.unused or roles.left_over)
        self.rows = min(table.rows, _MANY_ROWS if many else _FEW_ROWS)
        self.times = cache(partial(table.times, stop=self.rows))
        self.track_of = partial(table.track_labels, stop=self.rows)
        self.moving = roles.coordinates[:_MOST_COORDINATES]
        x = table.numbers(self.moving, 0, self.rows)
        self.x = without_lost(x, options).astype(np.float64)
        readable = roles.clock != roles.overruled or table.is_clean(roles.clock or 0)
        self.steps = self.steps_of(roles.tracks, roles.clock if readable else None)

    def steps_of(self, tracks: list[int], clock: int | None) -> RowPairs:
        times = None if clock is None else self.times(clock)
        return continuity.steps_of(self.track_of(tracks), times)

    @cached_property
    def roughness(self) -> np.ndarray:
        return continuity.roughness(self.x, self.steps.where(slice(_FEW_ROWS)))

    @cached_property
    def _as_written(self) -> float:
        """The least roughness of the rows in the file's order. No label may scramble such rows."""
        steps = self.steps_of(self.roles.tracks, None).where(slice(_FEW_ROWS))
        return np.fmin.reduce(continuity.roughness(self.x, steps))

    def rivals(self) -> Iterator[Rival]:
        roles, steps = self.roles, self.steps
        crowded = steps.shared > len(steps)
        rough = crowded or not len(steps) or bool((self.roughness >= SMOOTH).any())
        # Where the names said nothing, a label or a clock may have passed for a coordinate.
        pool = self.unused + self.moving * (roles.left_over and self.table.in_memory)
        labels = [c for c in pool if self.table.may_label(c, self.rows)][:_MOST_CANDIDATES]
        for c in labels:
            if steps.shared or rough or self._changes_at_jumps(c):
                yield from self._judge(sorted([*roles.tracks, c]), roles.clock)
                if roles.tracks:
                    yield from self._judge([c], roles.clock)
        if crowded and roles.guessed and roles.clock is not None:
            # Labels that take turns rise and start again, as frame numbers do.
            yield from self._judge(sorted([*roles.tracks, roles.clock]), None)
        if rough or roles.clock is None or roles.guessed:
            clocks = [*filter(self._may_count, pool if rough else self.unused)][:_MOST_CANDIDATES]
            for c in clocks:
                yield from self._judge(roles.tracks, c)
        if roles.clock is None and np.fmin.reduce(self.roughness) > SCRAMBLED:
            for c in self.unused[:_MOST_CANDIDATES]:
                if c not in clocks and self._may_be_inexact_time(c):
                    yield from self._judge(roles.tracks, c)
        if rough:
            # A count of the rows orders them as well as a clock may, but hides the gaps.
            timed = [c for c in clocks if not guess.is_count(self.times(c))]
            clocks = timed if timed or roles.clock is not None else clocks
            for c in labels[:_MOST_PAIRED]:
                for other in clocks[:_MOST_PAIRED]:
                    yield from self._judge(sorted([*roles.tracks, c]), other)
            for pair in combinations(labels[:_MOST_PAIRED], 2):
                yield from self._judge(sorted([*roles.tracks, *pair]), roles.clock)

    def _may_count(self, column: int) -> bool:
        """Whether a column's distinct values are evenly spaced, as those of a clock are."""
        try:
            return guess.is_grid(self.times(column), self.track_of(self.roles.tracks))
        except InputError:
            return False

    def _may_be_inexact_time(self, column: int) -> bool:
        """Whether a column could order the rows. Sorting by a copy of a position smooths it too."""
        if not self.table.is_clean(column):
            return False
        values = np.c_[self.times(column), self.x]
        values = values[np.isfinite(values).all(1)]
        distinct = len(np.unique(values[:, 0])) > max(len(values) / 2, FEWEST_STEPS)
        return distinct and not (np.abs(np.corrcoef(values.T)[0, 1:]) > likeness.COPY).any()

    def _changes_at_jumps(self, column: int) -> bool:
        """A quick test that needs no sorting, and spares most columns the full one."""
        labels, steps = self.table.labels(column, 0, self.rows), self.steps
        changes = labels[steps.first] != labels[steps.second]
        suspects, usual = (steps.where(part).some().moves(self.x) for part in (changes, ~changes))
        return len(usual) < FEWEST_STEPS or continuity.are_jumps(suspects, usual) > Certainty.NONE

    def _judge(self, tracks: list[int], clock: int | None) -> Iterator[Rival]:
        """The given reading, if it is better than the present one."""
        roles, present = self.roles, self.steps
        x = self.x[:, [c not in (*tracks, clock) for c in self.moving]]
        if clock in tracks or not x.size:
            return
        steps = self.steps_of(tracks, clock)
        if len(steps) < max(len(present) / 2, 1) or steps.shared > max(present.shared, len(steps)):
            return
        roughness = continuity.roughness(x, steps.where(slice(_FEW_ROWS)))
        least = np.fmin.reduce(roughness)
        moves, removed = steps.moves(x), present.absent_from(steps)
        evidence = continuity.are_jumps(removed.moves(x), moves)
        gained = len(steps.absent_from(present))
        unshares = gained > len(removed) and steps.shared < present.shared / 2
        unshares &= clock == roles.clock or (roles.guessed and tracks != roles.tracks)
        if unshares:
            # The present steps may be too few to judge, but the rows cannot be one track.
            smooth = least < SMOOTH and not (roughness > SCRAMBLED).any()
            if len(steps) >= 5 * FEWEST_STEPS and least > SCRAMBLED > self._as_written:
                return
            certain = smooth and len(steps) >= FEWEST_STEPS
            evidence = Certainty.CERTAIN if certain else Certainty.LIKELY
        elif gained and not least < SCRAMBLED:
            return
        elif evidence and clock == roles.clock and self._comes_back(tracks, removed, gained):
            # A state, such as folded or unfolded, also changes where the position jumps. But then
            # the distance between the states' mean positions accounts for the jump.
            remaining = removed.moves(x - continuity.means_by(x, self.track_of(tracks)))
            plain = continuity.are_jumps(remaining, moves) == Certainty.CERTAIN
            evidence = Certainty.LIKELY if plain else Certainty.NONE
        if evidence:
            # The log-likelihood that the steps gain over unrelated positions, then fewer columns.
            gain = np.log(np.nanstd(x, 0) / np.abs(moves).mean(0))
            merit = (len(moves) * np.maximum(gain[np.isfinite(gain)], 0).sum(), -len(tracks))
            yield Rival(tracks, clock, evidence, unshares, merit)

    def _comes_back(self, tracks: list[int], removed: RowPairs, gained: int) -> bool:
        """Whether labels return. Objects follow each other for good, or are simultaneous."""
        if self.roles.clock is not None and gained:
            return False
        return len(np.unique(self.track_of(tracks))) <= len(removed) <= len(self.steps) / 2

    def remaining_doubts(self) -> list[str]:
        """Refuse steps that are mixed between objects. Return notes on lesser doubts."""
        table, roles, steps, x = self.table, self.roles, self.steps, self.x
        free = self.options.track_column is None
        timed = roles.tracks and roles.clock not in (None, roles.overruled)
        if timed and (share := continuity.swapped_share(x, steps, self.times(roles.clock))):
            finding = (
                f"At least {share:.0%} of the steps end far from where they began, while another "
                f"object is near: {listing(map(table.label, roles.tracks))} seems to number the "
                "objects anew in each frame, or to swap them."
            )
            if free and share > _MOST_SWAPPED:
                raise InputError(
                    f"{finding} Link the positions into tracks first, as trackpy.link does. If the "
                    f"labels are right, give --track_column {table.typed(*roles.tracks)}."
                )
            return [finding]
        long = len(steps) >= 5 * max(FEWEST_STEPS, int(np.count_nonzero(np.diff(steps.track))) + 1)
        if not long or not np.fmin.reduce(self.roughness) > SCRAMBLED:
            return []
        if free and roles.clock is None and (turns := self._turns()):
            raise InputError(
                f"Each row is far from the next and close to the one {turns} rows on, as if "
                f"{turns} objects took turns. Add a column that names them. If it is one object "
                "after all, give --track_column none."
            )
        return [
            "Successive positions are unrelated: the rows are out of order or mix several objects, "
            "or the frames are too far apart to show the motion."
        ]

    def _turns(self) -> int | None:
        """The number of objects whose rows alternate, if the motion is continuous that way."""
        rows, track = np.arange(min(self.rows, 2**12)), self.track_of(self.roles.tracks)
        for count in range(2, min(len(rows) // FEWEST_STEPS, 100)):
            first = rows[:-count][track[rows[:-count]] == track[rows[count:]]]
            steps = RowPairs(first, first + count, np.zeros_like(first))
            if len(first) >= FEWEST_STEPS and continuity.roughness(self.x, steps).max() < SMOOTH:
                return count
        return None


def _finding(table: Table, roles: Roles, rival: Rival) -> str:
    labels = " and ".join(table.title(c) for c in rival.tracks if c not in roles.tracks)
    if rival.clock is not None and rival.clock != roles.clock:
        within = f" within each value of {labels}" * (rival.tracks != roles.tracks)
        return (
            f"The motion is continuous only when the rows are ordered by "
            f"{table.title(rival.clock)}{within}, so that seems to be the clock."
        )
    if rival.unshares:
        return f"Rows of one time differ in {labels}, which seems to tell tracks apart."
    return f"Positions jump where {labels} changes, so it seems to tell tracks apart."


def _as_options(table: Table, roles: Roles, rival: Rival, reading: Roles | Rival) -> str:
    """The options that choose one ``reading`` of the two, wherever they differ."""
    words, tracks, clock = [], reading.tracks, reading.clock
    if rival.tracks != roles.tracks:
        words.append(f"--track_column {table.typed(*tracks) if tracks else 'none'}")
    if rival.clock != roles.clock and clock is None:
        words.append("--frame_column none")
    elif rival.clock != roles.clock and clock is not None:
        whole = clock != roles.time and guess.is_whole(table.times(clock, 0, _FEW_ROWS))
        key, other = ("frame", "time") if whole else ("time", "frame")
        words.append(f"--{key}_column {table.typed(clock)}")
        if clock != roles.clock and getattr(roles, other) is not None:
            words.append(f"--{other}_column none")
    return " ".join(words)
