"""The form that every format is brought into: columns, read a range of rows at a time."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.limits import MAX_COLUMNS, MAX_FRAMES, MAX_TRACKS
from torchep.readers.guards import check_count, counted, excerpt, listing
from torchep.readers.guess import is_whole
from torchep.readers.names import kind_of, matching, split_unit
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.stated import Stated


class Table(ABC):
    """Columns of equal length.

    Attributes:
        headings: each column's name as written, or "" where it has none.
        units: each column's unit, or "".
        lengths: the rows of each track that the layout itself keeps apart.
        format: the kind of file, for the report.
        notes: sentences on what was left out.
        decisions: sentences on what was concluded from the values.
        stated: the time steps that the file states outside its columns.
        kinds: what the format says a column is, where its name does not (see ``names.kind_of``).
        periods: the length at which a column wraps, where the file states it.
        array: which array or sheet this is.
        chosen: the columns that the user has already asked for by naming their arrays.
        together: in an array of particles, the recording that each track belongs to.
        poses: in a table of poses, each column's individual, body part and axis.
        calendar: a column of dates that serves as the clock. A given ``dt`` may be in any unit.
        exact: a simulation wrote the table, so its labels are right and it has lost no points.
    """

    in_memory = False

    def __init__(self, headings: Sequence[str], lengths: Any, format: str) -> None:
        self.rename(headings)
        self.lengths = np.asarray(lengths, np.int64)
        self.rows = int(self.lengths.sum())
        self.format = format
        self.notes: list[str] = []
        self.decisions: list[str] = []
        self.calendar: int | None = None
        self.exact = False
        self.stated: list[Stated] = []
        self.kinds: dict[int, str | None] = {}
        self.periods: dict[int, float] = {}
        self.array: str | None = None
        self.chosen: list[int] | None = None
        self.together: np.ndarray | None = None
        self.poses: list[tuple[str, str, str]] | None = None
        check_size(len(self.lengths), self.rows, len(headings))

    def rename(self, headings: Sequence[str]) -> None:
        self.headings = [heading.strip() for heading in headings]
        self.units = [split_unit(heading)[1] for heading in self.headings]

    def kind(self, column: int) -> str | None:
        return self.kinds.get(column, kind_of(self.headings[column]))

    @abstractmethod
    def numbers(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        """(stop - start, len(columns)) floats, with NaN for empty cells."""

    def column(self, column: int, start: int = 0, stop: int = MAX_FRAMES) -> np.ndarray:
        """Return a column's numbers. As in a slice, ``stop`` may lie past the last row."""
        return self.numbers([column], start, min(stop, self.rows))[:, 0]

    def times(self, column: int, start: int = 0, stop: int = MAX_FRAMES) -> np.ndarray:
        return self.column(column, start, stop)

    def labels(self, column: int, start: int = 0, stop: int = MAX_FRAMES) -> np.ndarray:
        """Numbers that are equal, and ordered, as the column's values are."""
        return self.column(column, start, stop)

    def is_numeric(self, column: int) -> bool:
        return True

    def is_clean(self, column: int) -> bool:
        """Whether the column holds nothing but numbers and empty cells."""
        try:
            return self.is_numeric(column) and len(self.column(column, 0, 1)) == 1
        except InputError:
            return False

    def is_empty(self, column: int) -> bool:
        return False

    def unused(self, used: Collection[int | None]) -> list[int]:
        """Return the other columns that hold anything, apart from those that went into a clock."""
        others = [c for c in range(len(self.headings)) if c not in used]
        return [c for c in others if not self.is_empty(c) and self.kind(c) != "date"]

    def note_unused(self, used: Collection[int | None]) -> None:
        empty = [h for c, h in enumerate(self.headings) if h and c not in used and self.is_empty(c)]
        if unused := [*map(self.label, self.unused(used)), *(f"{h} (empty)" for h in empty)]:
            self.notes.append(
                f"Did not use {counted(len(unused), 'column')}: {listing(unused, 8)}."
            )

    def count_labels(self, *columns: int, rows: int = MAX_FRAMES) -> int:
        """Return how many values, or combinations of values, the first ``rows`` hold."""
        return len(np.unique(combined([self.labels(c, 0, rows) for c in columns])))

    def is_measured(self, column: int, rows: int) -> bool:
        """Whether the first ``rows`` hold fractions that seldom repeat, as measurements do."""
        if not self.is_clean(column):
            return False
        first = self.column(column, 0, rows)
        return not is_whole(first) and 2 * len(np.unique(first)) > len(first)

    def may_label(self, column: int, rows: int) -> bool:
        """Whether a column's values repeat. Measurements are told from their first rows."""
        measured = self.is_measured(column, 2**12)
        return not measured and 1 < self.count_labels(column, rows=rows) <= rows / 2

    def cell(self, column: int, row: int) -> str:
        return f"{self.column(column, row, row + 1)[0]:.12g}"

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def track_labels(
        self, columns: Sequence[int] = (), start: int = 0, stop: int = MAX_FRAMES
    ) -> np.ndarray:
        """For each row, a number for its track, from the table's ``lengths`` and these columns.

        Where more than one of those tells tracks apart, the numbers hold only within one call.
        """
        labels = [self.labels(column, start, stop) for column in columns]
        if len(self.lengths) > 1 or not columns:
            edges = np.clip(np.cumsum(self.lengths), start, stop)
            labels.insert(0, np.repeat(np.arange(len(edges)), np.diff(edges, prepend=start)))
        return combined(labels).astype(np.float64)

    def track_name(self, columns: Sequence[int], row: int) -> str:
        return "/".join(self.cell(column, row) for column in columns)

    def split_at_restarts(self, clock: int) -> None:
        """Begin a new track wherever a simulation's clock does not go on."""
        restarts = np.flatnonzero(np.diff(self.times(clock)) <= 0) + 1
        # Where that is most rows, they are not runs but several objects or rounded stamps.
        if 0 < len(restarts) < self.rows / 10:
            self.lengths = np.diff(restarts, prepend=0, append=self.rows)
            self.notes.append(
                f"Began a new track at {counted(len(restarts), 'restart')} of {self.title(clock)}."
            )

    def name(self, column: int) -> str:
        """What a coordinate is called from here on."""
        return split_unit(self.headings[column])[0] or f"x{column + 1}"

    def title(self, column: int) -> str:
        """What a column is called in a message."""
        heading = self.headings[column]
        return f"column '{excerpt(heading)}'" if heading else f"column {column + 1}"

    def label(self, column: int) -> str:
        """What a column is called in the report."""
        return self.headings[column] or f"column {column + 1}"

    def handle(self, column: int) -> str:
        """What a user types to choose a column."""
        heading = self.headings[column]
        return heading if heading and self.headings.count(heading) == 1 else str(column + 1)

    def typed(self, *columns: int) -> str:
        """The word for a shell that names one column, or several that together name a track."""

        def word(column: int) -> str:
            name = self.handle(column)
            plain = name.isprintable() and "," not in name and not name.isdigit() and name[0] != "-"
            return name if plain else str(column + 1)

        return shlex.quote(",".join(map(word, columns)))

    def same(self, first: int, second: int) -> bool:
        """Whether one column repeats another."""
        a, b = (self.labels(column, 0, 2**22) for column in (first, second))
        return np.array_equal(a, b, equal_nan=True)

    def find(self, wanted: str | int, option: str) -> int:
        """The column that a user means by a name, or by a number counted from 1."""
        every = range(len(self.headings))
        names = [self.headings[i] or self.name(i) for i in every]
        found = matching(wanted, names) if isinstance(wanted, str) else []
        if found and all(self.same(found[0], other) for other in found[1:]):
            return found[0]
        if found:
            raise InputError(
                f"Columns {listing(str(i + 1) for i in found)} are all called {wanted!r}, and they "
                f"differ. Give --{option} the number of the one you mean."
            )
        if str(wanted) in (str(i + 1) for i in every):
            return int(wanted) - 1
        known = listing(map(self.handle, every)) if any(self.headings) else f"1 to {len(every)}"
        joined = option == "columns" and "," in str(wanted)
        raise InputError(
            f"--{option}: there is no column {wanted!r}. The columns are {known}."
            + " Separate names with spaces, not commas (in Python, give a list)." * joined
        )

    def find_key(self, options: ReadOptions, option: str) -> int | None:
        """The column that an option such as "time_column" names; None if it is unset or "none"."""
        wanted = getattr(options, option)
        return None if wanted is None or switched_off(wanted) else self.find(wanted, option)


def combined(labels: Sequence[np.ndarray]) -> np.ndarray:
    """One label for each combination of several, in their order; NaN where any is missing."""
    joint = labels[0]
    for label in labels[1:]:
        ranks = [np.unique(part, return_inverse=True)[1] for part in (joint, label)]
        joint = np.where(np.isnan(joint + label), np.nan, ranks[0] * len(label) + ranks[1])
    return joint


def check_size(tracks: int, rows: int, columns: int) -> None:
    if rows == 0 or columns == 0:
        raise InputError("There are no rows of data. Check that the export finished.")
    check_count(tracks, MAX_TRACKS, "tracks", "Check the order of the axes (--axes).")
    check_count(rows, MAX_FRAMES, "rows", "Split it.")
    check_count(columns, MAX_COLUMNS, "columns", "Time must run down the rows.")
