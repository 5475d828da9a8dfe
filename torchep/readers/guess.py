"""What the values of a column say about it, where its name says nothing."""

import numpy as np

# A diffusing coordinate rises this many times in a row once in a million.
_MANY_RISES = 20
_ENOUGH_ROWS = 2**14


def resolution(times: np.ndarray) -> np.ndarray:
    """How coarsely each stamp may have been rounded, as a decimal or as a float."""
    spacing = np.spacing(np.abs(times)).astype(np.float64)
    found, wide = spacing, times.astype(np.float64)
    for unit in 10.0 ** np.arange(-12, 7):
        multiple = np.abs(wide - np.round(wide / unit) * unit) <= 2 * spacing
        found = np.where(multiple, np.maximum(found, unit), found)
    return found


def typical_step(intervals: np.ndarray) -> float | None:
    """The interval between consecutive frames, among intervals that may span gaps."""
    rises = intervals[intervals > 0]
    if len(rises) == 0:
        return None
    return float(rises[rises < 1.75 * np.quantile(rises, 0.1, method="lower")].mean())


def is_whole(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and bool((known[:64] % 1 == 0).all() and (known % 1 == 0).all())


def _mostly_even(intervals: np.ndarray, share: float) -> bool:
    step = typical_step(intervals) if len(intervals) >= 2 else None
    if step is None:
        return False
    # Rounded stamps stray far from the step, but among few values so does chance.
    many = len(intervals) >= _MANY_RISES
    ratios = intervals / step
    near = np.abs(ratios - np.round(ratios)) <= (0.36 if many else 0.02)
    single = (near & (np.round(ratios) == 1)).mean()
    return bool(single >= share and (many or (near.all() and single * len(ratios) >= 2)))


def is_count(values: np.ndarray) -> bool:
    """Whether the values number the rows, in any order."""
    return bool((np.diff(np.sort(values)) == 1).all())


def is_grid(values: np.ndarray, track: np.ndarray) -> bool:
    """Whether there are many distinct values, evenly spaced: in all, or in the first track."""
    for part in (values, values[track == track[np.isnan(track).argmin()]]):
        distinct = np.unique(part[np.isfinite(part)].astype(np.float64))
        if len(distinct) >= 5 and _mostly_even(np.diff(distinct), 0.5):
            return True
    return False


def is_clock(values: np.ndarray, track: np.ndarray) -> bool:
    """Whether a column counts frames or time within each track, in any order of rows."""
    known = np.isfinite(values)
    values, track = values[known].astype(np.float64), track[known]
    if (np.diff(track) < 0).any():
        order = np.argsort(track, kind="stable")
        values, track = values[order], track[order]
    within = np.diff(track) == 0
    intervals = np.diff(values)[within]
    if (intervals > 0).sum() >= _MANY_RISES and (intervals >= 0).mean() >= 0.99:
        return True
    # A clock that starts again falls far; a walker on a lattice falls as it rises.
    falls = -intervals[intervals < 0]
    if _mostly_even(intervals, 0.6) and (falls > 1.5 * np.median(intervals)).all():
        return True
    if within.all():
        intervals = np.diff(np.sort(values))
    else:
        # Sorting within tracks is slow, and the first few are enough to tell.
        rows = np.searchsorted(track, track[:_ENOUGH_ROWS][-1], side="right")
        order = np.lexsort((values[:rows], track[:rows]))
        intervals = np.diff(values[order])[within[: rows - 1]]
    return (intervals == 0).sum() <= 0.01 * len(intervals) and _mostly_even(intervals, 0.5)


def is_label(values: np.ndarray, others: list[np.ndarray]) -> bool:
    """Whether whole numbers tell tracks apart: each in one block, or each with its own clock."""
    if not is_whole(values):
        return False
    known = ~np.isnan(values)
    distinct = np.unique(values[known])
    if not 2 <= len(distinct) <= known.sum() / 2:
        return False
    if np.count_nonzero(np.diff(values[known])) == len(distinct) - 1:
        return True
    # Some of the supposed tracks are enough to tell.
    some = np.isin(values, distinct[:: min(len(values) // _ENOUGH_ROWS + 1, len(distinct) // 2)])
    one = np.zeros(len(values))
    return any(is_clock(o[some], values[some]) and not is_clock(o, one) for o in others)


def is_probability(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and bool(known.min() >= 0 and 0.9 < known.max() <= 1)
