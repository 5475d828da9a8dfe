"""Points that a tracker lost and wrote as a number: infinity, or a mark such as 0,0 or -1."""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.continuity import Certainty, RowPairs, are_jumps
from torchep.readers.guards import counted
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table
from torchep.readers.views import blocks, mapped

_SAMPLE_VALUES, _FEW_ROWS = 2**21, 2**14
_FEW_STATES = 8
# No measurement lies near a mark of this size.
_HUGE = 1e19
_USUAL_MARKS = (0.0, -1.0)


def without_lost(frames: Any, options: ReadOptions) -> Any:
    """``frames`` with NaN wherever there is an infinity or one of the user's marks."""
    marks = options._lost_numbers
    sample = _sample(frames) if marks else np.empty((0, 0))
    alone = [_counts_alone(sample, mark) for mark in marks]

    def blanked(x: np.ndarray, start: int) -> np.ndarray:
        if not marks and np.isfinite(x.sum()):
            return x
        lost = np.isinf(x).any(1)
        for mark, columns in zip(marks, alone, strict=True):
            lost |= _marked(x, mark, columns)
        return np.where(lost[:, None], np.nan, x)

    return mapped(frames, blanked)


def is_mark(x: np.ndarray, mark: float) -> np.ndarray:
    """Return where ``x`` equals a mark, to the precision with which either was written."""
    if mark % 1 == 0 and abs(mark) < 2**24:
        return x == mark
    # Programs hold their marks in single precision, and print a huge one with few digits.
    tolerance = 2e-7
    if abs(mark) > _HUGE:
        digits = len(f"{abs(mark):.4e}".partition("e")[0].rstrip("0")) - 2
        tolerance = 0.6 * 10.0**-digits
    return np.abs(x - np.float64(mark)) <= tolerance * abs(mark)


def check_marks(table: Table, frames: Any, options: ReadOptions) -> None:
    """Say which of the user's numbers for a lost point never occur in ``frames``."""
    marks, pieces = options._lost_numbers, blocks(*frames.shape)
    absent = [m for m in marks if not any(is_mark(frames[a:b], m).any() for a, b in pieces)]
    note_unmatched(table, absent)


def note_unmatched(table: Table, marks: Sequence[float | str]) -> None:
    if marks:
        table.notes.append(f"Found no value that --missing {_typed(marks)} would drop.")


def refuse_unnamed_marks(frames: Any, starts: np.ndarray, options: ReadOptions) -> None:
    """Refuse a value that positions jump to and back from. Stretches begin at ``starts``."""
    x = np.asfortranarray(_sample(frames))  # Sums down a few columns are far faster this way.
    inside = ~np.isin(np.arange(1, len(x)), starts, kind="table")
    named = options.missing or ()
    for mark in (mark for mark in _candidates(x) if mark not in named):
        lost = _marked(x, mark, _counts_alone(x, mark))
        columns = is_mark(x[lost], mark).any(0)
        if lost.any() and _is_jumped_to(x[:, columns], mark, lost, inside):
            text = str(x.dtype.type(mark)).removesuffix(".0")
            raise InputError(
                f"The position jumps to {text} and back in {counted(lost.sum(), 'frame')}, as "
                "where a tracker lost the point. To drop those frames, give --missing "
                f"{_typed([*named, text])}. If they are real, give --missing "
                f"{_typed([*named, 'none'])}."
            )


def _typed(marks: Sequence[float | str]) -> str:
    return shlex.join(m if isinstance(m, str) else str(m).removesuffix(".0") for m in marks)


def _is_jumped_to(x: np.ndarray, mark: float, lost: np.ndarray, inside: np.ndarray) -> bool:
    """Whether the steps into the ``lost`` rows are jumps, and those out of them too.

    A process that is reset to a point jumps there, but walks away.
    """

    def moves(chosen: np.ndarray) -> np.ndarray:
        first = np.flatnonzero(chosen & inside)
        return RowPairs(first, first + 1, first).some().moves(x)

    before, after = lost[:-1], lost[1:]
    ordinary = moves(~before & ~after)
    # Among a few discrete states, or positions in coarse pixels, staying is not a step.
    ordinary = ordinary[ordinary.any(1)]
    if len(np.unique(x[~lost][:_FEW_ROWS])) <= _FEW_STATES:
        return False
    # An angle in whole degrees jumps between 0 and 359, but takes the values next to both.
    whole = (np.nan_to_num(x[:_FEW_ROWS] % 1) == 0).all(0)
    wraps = whole & (np.abs(x - mark) == 1).any(0)
    span = np.where(wraps, np.fmax.reduce(x) - np.fmin.reduce(x) + 1, np.inf)
    ways = [np.abs(way) for way in map(moves, (~before & after, before & ~after)) if len(way)]
    found = [are_jumps(np.minimum(way, span - way), ordinary) for way in ways]
    # A length or a signal may well drop to its floor. Two coordinates at once hardly do.
    needed = Certainty.LIKELY if x.shape[1] > 1 else Certainty.CERTAIN
    return min(found, default=Certainty.NONE) >= needed


def _sample(frames: Any) -> np.ndarray:
    rows = _SAMPLE_VALUES // frames.shape[1]
    return frames[: rows if isinstance(frames, np.ndarray) else rows // 16]


def _candidates(x: np.ndarray) -> list[float]:
    """The usual marks, and each whole number that is repeated at an end of a coordinate's range."""
    ends = np.array([np.fmin.reduce(x), np.fmax.reduce(x)])
    repeated = np.array([(x == end).sum(0) > 1 for end in ends])
    found = [float(end) for end in ends[repeated] if abs(end) > 999 or end % 1 == 0]
    return list(dict.fromkeys([*_USUAL_MARKS, *found]))[:8]


def _counts_alone(x: np.ndarray, mark: float) -> np.ndarray:
    """In which columns a mark means a lost point even if no other coordinate has it.

    Where lost points are written as 0,0, a particle may well pass through x = 0.
    """
    hits = is_mark(x, mark)
    if not (hits.sum(1) > 1).any():
        return np.ones(x.shape[1], bool)
    return np.logical_not((x < mark).any(0) & (x > mark).any(0))


def _marked(x: np.ndarray, mark: float, alone: np.ndarray) -> np.ndarray:
    hits = is_mark(x, mark)
    return (hits.sum(1) > 1) | hits[:, alone].any(1)
