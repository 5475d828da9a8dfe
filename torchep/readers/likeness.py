"""Whether the columns that were taken for coordinates, and no others, move like coordinates."""

import numpy as np

from torchep.errors import InputError
from torchep.readers.continuity import SCRAMBLED, SMOOTH, RowPairs, roughness
from torchep.readers.guess import is_whole
from torchep.readers.names import is_measurement, stem
from torchep.readers.roles import Roles
from torchep.readers.table import Table
from torchep.readers.trackers import is_known

_STEPS, _MOST_COLUMNS, _LAG = 2**14, 64, 4
# Two columns move alike if their displacements over one and over ``_LAG`` frames agree within this
# factor. Less is asked of a column that pairs with a coordinate, by its name or its place.
_ALIKE, _ALIKE_IF_PAIRED = 1.5, 3.0
# A column that is correlated this much with a coordinate repeats it: smoothed, or in other units.
COPY = 0.9
_FEW_VALUES, _ENOUGH_STEPS = 20, 50


def check_coordinates(
    table: Table, roles: Roles, unused: list[int], steps: RowPairs, rows: int
) -> None:
    """Refuse a coordinate that does not move, or an unused column that moves like one."""
    if is_known(table) or len(roles.coordinates) > _MOST_COLUMNS:
        return
    steps = steps.where(np.arange(min(len(steps), _STEPS)))
    x = table.numbers(roles.coordinates, 0, rows).astype(np.float64)
    rough = np.array([roughness(column[:, None], steps)[0] for column in x.T])
    moving = [c for c, r in zip(roles.coordinates, rough, strict=True) if r < SMOOTH]
    if roles.left_over and len({stem(table.headings[c]) for c in roles.coordinates}) > 1:
        _refuse_odd_ones(table, roles.coordinates, x, rough, len(steps))
    # Beside an x and a y, a column that is named as a measurement is one.
    candidates = [c for c in unused if roles.left_over or not is_measurement(table.headings[c])]
    candidates = [c for c in candidates[:_MOST_COLUMNS] if moving and table.is_clean(c)]
    positions = {c: x[:, roles.coordinates.index(c)] for c in moving}
    found = [c for c in candidates if _moves_like(table, c, positions, steps, rows)]
    if found:
        raise InputError(
            f"The values in {table.title(found[0])} move as the coordinates do. If it is one, give "
            f"{_option(table, roles.coordinates + found)}. If not, give "
            f"{_option(table, roles.coordinates)}."
        )


def _refuse_odd_ones(
    table: Table, columns: list[int], x: np.ndarray, rough: np.ndarray, steps: int
) -> None:
    """Among columns with unrelated names, refuse noise and labels beside true positions."""
    labels = np.array([_has_few_values(v) for v in x.T])
    noise = (rough > SCRAMBLED) & (steps >= _ENOUGH_STEPS)
    fine = (rough < SMOOTH) & [not is_whole(v) for v in x.T]
    # One position beside a switch, such as a trap that jumps, is a common pair.
    odd = noise | (labels & (fine.sum() > 1))
    if fine.any() and odd.any():
        finding = "unrelated from frame to frame" if noise[odd.argmax()] else "a few whole numbers"
        others = [c for c, is_odd in zip(columns, odd, strict=True) if not is_odd]
        raise InputError(
            f"The values in {table.title(columns[odd.argmax()])} are {finding}, so it does not "
            f"look like a position, as {table.title(columns[fine.argmax()])} does. Name the "
            f"coordinates: {_option(table, others)}."
        )


def _has_few_values(values: np.ndarray) -> bool:
    return is_whole(values) and 1 < len(np.unique(values)) <= _FEW_VALUES


def _option(table: Table, columns: list[int]) -> str:
    return "--columns " + " ".join(map(table.typed, columns))


def _moves_like(
    table: Table, column: int, positions: dict[int, np.ndarray], steps: RowPairs, rows: int
) -> bool:
    values = table.column(column, 0, rows).astype(np.float64)
    moves = steps.moves(values[:, None])
    # Clocks, counters and labels only rise, or hardly ever change.
    if not (np.mean(moves < 0) > 0.1 and np.mean(moves > 0) > 0.1):
        return False
    if _has_few_values(values) or not roughness(values[:, None], steps)[0] < SMOOTH:
        return False
    alike = False
    for c, x in positions.items():
        both = np.c_[x, values]
        known = both[steps.first][np.isfinite(both[steps.first].sum(1))]
        if len(known) < 3 or abs(np.corrcoef(known.T)[0, 1]) > COPY:
            return False
        sizes = [np.abs(part.moves(both)).mean(0) for part in (steps, _longer(steps))]
        factor = np.exp(np.abs(np.diff(np.log(sizes))).max())
        paired = abs(c - column) == 1 or stem(table.headings[c]) == stem(table.headings[column])
        alike |= factor < (_ALIKE_IF_PAIRED if paired else _ALIKE)
    return alike


def _longer(steps: RowPairs) -> RowPairs:
    """The moves over ``_LAG`` steps in a row."""
    breaks = np.append(0, np.cumsum(steps.second[:-1] != steps.first[1:]))
    first = np.flatnonzero(breaks[_LAG - 1 :] == breaks[: 1 - _LAG])
    if len(first) == 0:
        return steps
    return RowPairs(steps.first[first], steps.second[first + _LAG - 1], steps.track[first])
