"""Telling even sampling, with its rounding, jitter and gaps, from uneven sampling."""

import math
from collections.abc import Callable

import numpy as np

from torchep.errors import InputError
from torchep.readers.guess import resolution, typical_step

_JITTER = 0.1
# The mean interval over this many steps may stray by this much.
_STRETCH, _RATE_CHANGE = 64, 0.05
# From this many frames on, a gap is a pause and may have any length.
_PAUSE = 10


class StampCheck:
    """The time step of a sample of stamps, against which all stamps are then checked.

    Args:
        times: stamps in order of track and time.
        linked: which of them are followed by one of the same track, and by the next frame number.
        numbered: there are frame numbers.
        dt: the time step that the user gave.
        title: the column's name, for messages.
    """

    def __init__(
        self, times: np.ndarray, linked: np.ndarray, numbered: bool, dt: float | None, title: str
    ) -> None:
        self.numbered, self.title = numbered, title
        intervals = np.diff(times.astype(np.float64))[linked]
        self.step = typical_step(intervals)
        self.coarse = False
        if self.step is None:
            if len(intervals):
                raise InputError(
                    f"The time in {title} does not rise from frame to frame. Name the right column "
                    "with --time_column, or give --time_column none and --dt."
                )
            return
        mean = float(intervals.mean())
        if _rounded_coarsely(times, linked, intervals, numbered):
            if not numbered and dt is None:
                raise InputError(
                    f"The intervals in {title} alternate regularly between {intervals.min():.6g} "
                    f"and {intervals.max():.6g}. Either frames are missing (--dt {self.step:.6g}), "
                    f"or the stamps are rounded (--dt {mean:.6g}). Say which."
                )
            self.coarse = numbered or abs((dt or 0) - mean) < abs((dt or 0) - self.step)
            self.step = mean if self.coarse else self.step

    def consecutive(
        self, times: np.ndarray, linked: np.ndarray, place: Callable[..., str]
    ) -> np.ndarray:
        """Narrow ``linked`` to the stamps that are followed by one a step later."""
        if self.step is None:
            return linked
        wide = times.astype(np.float64)
        ratios = np.diff(wide) / self.step
        frames = np.ones_like(ratios) if self.coarse else np.maximum(np.round(ratios), 1)
        stray = np.abs(ratios - frames)
        odd = np.flatnonzero(linked & (stray > _JITTER * frames**0.5) & (frames < _PAUSE))
        rounding = np.minimum(resolution(times[odd]), resolution(times[odd + 1])) / self.step
        allowed = rounding if self.coarse else np.minimum(rounding, 0.45)
        uneven = odd[stray[odd] > allowed + 0.02 * frames[odd]]
        if len(uneven):
            worst = int(uneven[stray[uneven].argmax()])
            raise self._uneven(
                f"{place(worst + 1)} comes {ratios[worst] * self.step:.6g} after the frame before"
            )
        single = linked & (frames == 1)
        if self.coarse:
            return single
        # A change of frame rate hides in small strays, or in a long row of equal gaps.
        means = (wide[_STRETCH:] - wide[:-_STRETCH]) / (_STRETCH * self.step)
        changed = _all_of(single, _STRETCH) & (np.abs(means - 1) > _RATE_CHANGE)
        slowed = _all_of(linked[1:] & (frames[1:] > 1) & (np.diff(frames) == 0), _STRETCH // 4)
        for found, steps in ((changed, means), (slowed, ratios[1:])):
            if found.any():
                at = int(found.argmax())
                raise self._uneven(
                    f"from {place(at)} on, frames are {steps[at] * self.step:.6g} apart"
                )
        return single

    def _uneven(self, finding: str) -> InputError:
        return InputError(
            f"The sampling in {self.title} is uneven: {finding}, where the usual step is "
            f"{self.step:.6g}. The estimate needs evenly spaced frames: keep a part with one frame "
            "rate. If only the stamps are inexact, give --time_column none and --dt."
        )


def check_one_rate(intervals: np.ndarray, title: str, remedy: str, uneven: bool = False) -> None:
    """Refuse inexact stamps that are ``uneven``, or whose usual interval changes beyond jitter."""
    usual = intervals
    # A brief change shows in short stretches, but only once the gaps are left out of them.
    single = intervals[intervals < 1.5 * np.median(intervals)] if len(intervals) else intervals
    for steps, longest in ((intervals, _STRETCH), (single, _STRETCH // 4)):
        if (size := min(longest, len(steps) // 3)) >= 3 and not uneven:
            usual = np.median(steps[len(steps) % size :].reshape(-1, size), 1)
            usual = np.append(np.median(steps[:size]), usual)
            jitter = np.median(np.abs(np.diff(steps)))
            uneven = np.ptp(usual) > _RATE_CHANGE * usual.min() + 10 * jitter / size**0.5
    if uneven:
        raise InputError(
            f"The sampling in {title} is uneven: frames are {usual.min():.4g} apart in one place, "
            f"and {usual.max():.4g} in another. The estimate needs evenly spaced frames: {remedy}. "
            "If only the stamps are wrong, give --time_column none and --dt."
        )


def frames_from_inexact(times: np.ndarray, track: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """Return frame numbers that keep the order and the gaps of inexact stamps.

    The stamps may jitter, repeat or be missing. Rows that are out of order are sorted only if that
    makes the positions ``x`` smoother. The result is None if the stamps show no order.
    """
    times = times.astype(np.float64)
    order = np.argsort(track, kind="stable")
    inside = np.diff(track[order]) == 0
    if (np.diff(times[order])[inside] < 0).any():
        by_time = np.lexsort((times, track))
        given, timed = (
            np.nansum(np.abs(np.diff(x[o], axis=0))[inside], 0) for o in (order, by_time)
        )
        order = by_time if timed.sum() < given.sum() else order
    intervals = np.where(inside, np.diff(times[order]), np.nan)
    known = intervals[np.isfinite(intervals)]
    if len(known) == 0 or np.mean(known < 0) > 0.25 or not (known > 0).any():
        return None
    step, slack = float(np.median(known)), 0.0
    if _is_rounded(times[order], known):
        slack = float(known[known > 0].min())
        step = float(known[(known >= 0) & (known < 2.5 * slack)].mean())
    # A late stamp is made up for by its neighbours, whereas a gap delays all that follow.
    late = np.nan_to_num(intervals / step - 1)
    early = np.convolve(np.minimum(late, 0), np.ones(3))[1 : len(late) + 1]
    gap = (late > 0.5 + slack / step) & (late + early > 0.5)
    counts = np.append(0, np.cumsum(np.where(gap, np.round(np.minimum(late, 1e9)) + 1, 1)))
    frames = np.empty(len(times))
    frames[order] = counts - np.maximum.accumulate(np.where(np.append(False, inside), 0, counts))
    return frames


def _is_rounded(times: np.ndarray, intervals: np.ndarray) -> bool:
    """Whether stamps often repeat, or alternate regularly between one and two of their units."""
    if np.mean(intervals == 0) > 0.01:
        return True
    usual = intervals[(intervals > 0) & (intervals < 2.5 * np.median(intervals))]
    return len(usual) > 0 and _rounded_coarsely(times, np.ones(len(usual), bool), usual, False)


def _all_of(flags: np.ndarray, count: int) -> np.ndarray:
    """Where ``count`` flags in a row are set."""
    sums = np.concatenate([[0], np.cumsum(flags)])
    return sums[count:] - sums[:-count] == count


def _rounded_coarsely(
    times: np.ndarray, linked: np.ndarray, intervals: np.ndarray, numbered: bool
) -> bool:
    """Whether the stamps are an even grid, rounded to more than half of its step."""
    unit = float(resolution(times[:: len(times) // 1000 + 1]).min())
    low, high = intervals.min(), intervals.max()
    if not (math.isclose(high - low, unit, rel_tol=1e-3) and -0.5 * unit < low < 1.5 * unit):
        return False
    begins = np.flatnonzero(np.diff(np.flatnonzero(linked), prepend=-2) > 1)
    longer = int((intervals > low + unit / 2).sum())
    if low > unit / 2 and longer < max(0.01 * len(intervals), 3 if numbered else 10 * len(begins)):
        return False
    lead = np.cumsum(intervals - intervals.mean())
    wander = np.maximum.reduceat(lead, begins) - np.minimum.reduceat(lead, begins)
    return bool(wander.max() <= 1.5 * unit)
