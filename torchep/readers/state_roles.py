"""The tracks and the clock of a table of states, checked against the sequence of states.

States have no distance by which a jump would stand out. What shows a track instead is that its
rows have times of their own, and that its states either persist, as in frames, or never repeat, as
in events.
"""

from dataclasses import dataclass

import numpy as np

from torchep.errors import InputError
from torchep.readers.continuity import FEWEST_STEPS, in_order
from torchep.readers.guards import listing
from torchep.readers.names import names_a_subject
from torchep.readers.options import ReadOptions
from torchep.readers.roles import Roles, find_roles
from torchep.readers.table import Table, combined

# Rows are events only if at most this share of them repeats the state before.
FEW_REPEATS = 0.05
_MOST_ROWS, _MOST_CANDIDATES, _MOST_PAIRED = 2**20, 64, 6


@dataclass(frozen=True)
class Neighbours:
    """The number of pairs of successive rows in a track, and of those with one time or state."""

    pairs: int
    shared: int
    repeats: int

    @classmethod
    def of(cls, codes: np.ndarray, track: np.ndarray, times: np.ndarray | None) -> "Neighbours":
        rows = in_order(track, times)
        changes = np.diff(codes[rows])
        inside = (np.diff(track[rows]) == 0) & np.isfinite(changes)
        shared = 0 if times is None else np.sum(np.diff(times[rows])[inside] == 0)
        return cls(int(inside.sum()), int(shared), int(np.sum(changes[inside] == 0)))

    @property
    def persist(self) -> bool:
        """Whether states repeat too often for each row to be a jump."""
        return self.repeats > FEW_REPEATS * self.pairs

    @property
    def disorder(self) -> int:
        """A count that is least for the right tracks, whether the rows are frames or events."""
        return self.shared + min(self.repeats, self.pairs - self.repeats)


def state_roles(table: Table, column: int, codes: np.ndarray, options: ReadOptions) -> Roles:
    """Return the roles of the columns, given that ``column`` holds the states ``codes``."""
    table.chosen, codes = [column], codes[:_MOST_ROWS]
    tracks = [c for c in table.unused([column]) if table.kind(c) == "track"][:1]
    tracks = tracks * (options.track_column is None)
    roles, unnamed = find_roles(table, options, tracks), False
    while options.track_column is None and (label := _next_label(table, roles, codes)) is not None:
        roles = find_roles(table, options, tracks := sorted([*tracks, label]))
        if not names_a_subject(table.headings[label]):
            table.decisions.append(f"The states show that {table.title(label)} tells tracks apart.")
            unnamed = True
    track, times = _keys(table, roles, len(codes))
    if not _are_unrelated(codes, Neighbours.of(codes, track, times)):
        return roles
    guessed = roles.guessed and table.kind(clock := roles.clock or 0) != "feature"
    if guessed and not _are_unrelated(codes, Neighbours.of(codes, track, None)):
        table.kinds[clock] = "feature"  # The rows are in order as they are.
        return state_roles(table, column, codes, options)
    finding = "Successive states are unrelated: the rows may be out of order or mix tracks."
    others = table.unused([column])
    asked = options.track_column is not None and (options.time_column or options.frame_column)
    if not asked and (unnamed or _can_be_ordered(table, others[:_MOST_PAIRED], codes)):
        raise InputError(
            f"{finding} Name the time and the track among {listing(map(table.handle, others))} "
            "with --time_column and --track_column, where none says that there is no such column."
        )
    table.decisions.append(finding)
    return roles


def _keys(table: Table, roles: Roles, rows: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the track and any time of the first ``rows``."""
    times = None if roles.timer is None else table.times(roles.timer, 0, rows)
    return table.track_labels(roles.tracks, 0, rows), times


def _can_be_ordered(table: Table, columns: list[int], codes: np.ndarray) -> bool:
    """Whether successive states are related once the rows are sorted by some of the columns."""
    keys = [np.zeros(len(codes)), *(table.labels(c, 0, len(codes)) for c in columns)]
    orders = (Neighbours.of(codes, track, times) for track in keys for times in keys)
    return any(2 * n.pairs > len(codes) and not _are_unrelated(codes, n) for n in orders)


def _are_unrelated(codes: np.ndarray, found: Neighbours) -> bool:
    """Whether states repeat about as often as they would in a random order."""
    counts = np.bincount(codes[np.isfinite(codes)].astype(np.intp))
    chance = np.square(counts / max(counts.sum(), 1)).sum()
    if found.pairs * min(chance, 1 - chance) < FEWEST_STEPS:
        return False
    return abs(found.repeats / found.pairs - chance) < 0.3 * min(chance, 1 - chance)


def _next_label(table: Table, roles: Roles, codes: np.ndarray) -> int | None:
    """Return the unused column that best tells further tracks apart. Refuse one that may do so."""
    rows = len(codes)
    track, times = _keys(table, roles, rows)
    unused = table.unused([*roles.keys, *roles.coordinates])
    candidates = [c for c in unused if table.kind(c) != "span" and table.may_label(c, rows)]
    candidates = [c for c in candidates if not _follows(table.labels(c, 0, rows), codes)]
    if not candidates:
        return None
    now, found, doubtful = Neighbours.of(codes, track, times), {}, []
    for c in candidates[:_MOST_CANDIDATES]:
        finer = combined([track, table.labels(c, 0, rows)])
        if (count := _distinct(finer)) == _distinct(track):
            continue
        then = Neighbours.of(codes, finer, times)
        in_file, in_time = (
            np.count_nonzero(np.diff(finer[in_order(finer * 0 + track, t)])) == count - 1
            for t in (None, times)
        )
        named = names_a_subject(table.headings[c]) or table.kind(c) == "track"
        unshares = now.shared > now.pairs / 4 and then.shared < 0.9 * now.shared
        unrepeats = then.repeats <= min(FEW_REPEATS * then.pairs, now.repeats / 4 - 1)
        restarts = in_file and not in_time
        # Tracks of one row each have no disorder, and show nothing.
        shown = (unshares or unrepeats or restarts) and 2 * then.pairs >= now.pairs
        if then.disorder <= now.disorder and (named or shown):
            found[c] = (then.disorder, -count)
        elif in_file and (times is None or roles.guessed) and not _are_unrelated(codes, then):
            doubtful.append(c)
    if doubtful and not found:
        kept = table.typed(*roles.tracks) if roles.tracks else "none"
        raise InputError(
            f"Each value of {table.title(doubtful[0])} fills one block of rows, as the label of a "
            f"track does. If it is one, give --track_column "
            f"{table.typed(*roles.tracks, doubtful[0])}. If another column is, name that one. If "
            f"none is, give --track_column {kept}."
        )
    return min(found, key=found.__getitem__, default=None)


def _follows(labels: np.ndarray, codes: np.ndarray) -> bool:
    """Whether a column only restates the states, as their names or the numbers of visits do."""
    known = np.isfinite(labels + codes)
    labels, codes = labels[known], codes[known]
    return _distinct(combined([labels, codes])) in (_distinct(labels), _distinct(codes))


def _distinct(labels: np.ndarray) -> int:
    return len(np.unique(labels[np.isfinite(labels)]))
