"""The column of states in a table: which one it is, and what its labels mean."""

import re
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from torchep.data.states import encoded
from torchep.errors import InputError
from torchep.readers.guards import listing
from torchep.readers.guess import is_whole
from torchep.readers.lost import is_mark, note_unmatched
from torchep.readers.movies import Movie
from torchep.readers.names import BOOKKEEPING, names_a_subject, plain, span_kind
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table

_STATE = "states?(id|no|number|label|name)?"
_OTHER_NAMES = "behaviou?r|(sleep)?stage|syllable|class|level"
_EITHER = f"({_STATE}|{_OTHER_NAMES})?"
_BEFORE, _AFTER = (
    f"({side}){_EITHER}|{_STATE}({side})"
    for side in (
        "from|old|prev|previous|source|src|initial|before|current|start(?=state)",
        "to|new|next|target|destination|dest|dst|final|after|end(?=state)",
    )
)
_UNASSIGNED = re.compile(r"-1|-?999+|255|\?+|un(known|assigned|scored|label+ed|classified)", re.I)
# A column is taken for states, unasked, only if each value occurs this often on average.
_LEAST_REPEATS = 10
_MOST_LEVELS = 32


def plainly_states(table: Table, named: bool = False) -> bool:
    """Whether a table can only be meant as states. If ``named``, a heading must say so too."""
    columns = [] if isinstance(table, Movie) else _candidates(table)
    if len(columns) == 2 and (jump_columns(table) or status_column(table) == columns[1]):
        columns = columns[:1]
    if len(columns) != 1:
        return False
    called = _is_named(table, columns[0], f"(new|to|from)?{_STATE}")
    if not called and (named or table.is_numeric(columns[0])):
        return False
    distinct = table.count_labels(columns[0])
    repeated = 1 < distinct <= table.rows / _LEAST_REPEATS
    if named:
        return repeated and distinct <= _MOST_LEVELS
    return repeated or (table.is_clean(columns[0]) and is_whole(table.column(columns[0])))


def state_column(table: Table, options: ReadOptions) -> int:
    """Return the column that the options name, or else the one that can only hold the states."""
    if options.state_column is not None and options.state_column != "auto":
        return table.find(options.state_column, "state_column")
    if table.chosen or options._named_columns:
        found = table.chosen or [table.find(name, "columns") for name in options._named_columns]
    else:
        taken = options._key_columns
        found = [c for c in _candidates(table) if not taken & {table.headings[c], str(c + 1)}]
        status = status_column(table)
        for names in (_STATE, _BEFORE, f"(new|to){_STATE}", _OTHER_NAMES):
            if called := [c for c in found if c != status and _is_named(table, c, names)]:
                found = called
                break
        found = found or [c for c in table.unused([]) if _is_named(table, c, "label|name")]
    if len(found) != 1:
        raise InputError(
            "It is not clear which column holds the states. Name one of "
            f"{listing(map(table.handle, range(len(table.headings))))} with --state_column. If "
            "each column is a track, give --axes time batch. If each row is, give --axes batch "
            "time."
        )
    return found[0]


def jump_columns(table: Table) -> tuple[int, int] | None:
    """Return the columns of the state before and after a jump, in a table that has both."""
    plain_states, before, after = (
        [c for c in range(len(table.headings)) if _is_named(table, c, names)]
        for names in (_STATE, _BEFORE, _AFTER)
    )
    before, after = before or plain_states, after or plain_states
    if not before or not after or before == after:
        return None
    # Columns called "from" and "to" may hold times.
    return (
        (before[0], after[0]) if table.count_labels(before[0]) <= max(table.rows / 2, 2) else None
    )


def state_values(table: Any, column: int) -> np.ndarray:
    if table.in_memory and (table.series[column].dtype.kind == "O" or not table.is_clean(column)):
        return table.series[column].to_numpy(object)
    return table.column(column)


def state_codes(table: Table, column: int, options: ReadOptions) -> tuple[np.ndarray, list[str]]:
    """Return the number of each row's state, or NaN where it is lost, and the states' labels."""
    codes, labels = encoded(state_values(table, column))
    numbers = np.full(len(labels), np.nan)
    for code, label in enumerate(labels):
        with suppress(ValueError):
            numbers[code] = float(label)
    hits = {mark: is_mark(numbers, mark) for mark in options._lost_numbers}
    note_unmatched(table, [mark for mark, hit in hits.items() if not hit.any()])
    kept = np.flatnonzero(~np.any([np.zeros(len(labels), bool), *hits.values()], 0))
    if len(kept) < len(labels):
        codes = np.where(np.isin(codes, kept), np.searchsorted(kept, codes), np.nan).astype("f4")
    return codes, [labels[code] for code in kept]


def label_doubts(labels: list[str], options: ReadOptions) -> list[str]:
    """Return sentences on labels that may be misspellings, or may mark rows without a state."""
    spellings = defaultdict(list)
    for label in labels:
        if any(map(str.isalpha, label)):
            spellings[plain(label)].append(repr(label))
    doubts = [
        f"The labels {listing(alike)} differ only in case or punctuation, and count as different "
        "states. If they are one state, spell them alike."
        for alike in spellings.values()
        if len(alike) > 1
    ]
    if len(labels) > 2 and not options._keeps_marks:
        doubts += [
            f"The label {label} counts as a state. If it marks rows without one, give --missing "
            f"{label}."
            for label in filter(_UNASSIGNED.fullmatch, labels)
        ]
    return doubts


def status_column(table: Table) -> int | None:
    """Return any column that calls each row a point event, a state, or its start or stop."""
    for c in table.unused([]):
        first = "" if table.is_numeric(c) else plain(table.cell(c, 0))
        if first in ("start", "stop", "point", "state"):
            words = {plain(str(word)) for word in set(state_values(table, c))}
            if words - {"point"} == {"start", "stop"} or words == {"point", "state"}:
                return c
    return None


def _candidates(table: Table) -> list[int]:
    # Beside named columns, one without a name is the index that pandas or R wrote.
    named = [c for c in table.unused([]) if table.headings[c] or not any(table.headings)]
    free = [c for c in named if table.kind(c) not in BOOKKEEPING]
    return [c for c in free if not (span_kind(h := table.headings[c]) or names_a_subject(h))]


def _is_named(table: Table, column: int, pattern: str) -> bool:
    return re.fullmatch(pattern, plain(table.name(column))) is not None
