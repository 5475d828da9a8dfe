"""Putting repeats on one clock, and dealing whole ones into blocks and folds.

A repeat is a track of a protocol, or one track's part of one cycle. All of this depends on the
tracks' frame numbers alone, and never on a position.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchep.data.clock import Clock, between, spans
from torchep.data.splits import BLOCKS, LEAST_STEPS, Split
from torchep.data.trajectories import Trajectories, counting
from torchep.errors import InputError
from torchep.stats.tolerances import SINGLE

# Two to a fold. With fewer, no sign test could reach p < 0.05 and no error could be measured.
LEAST_REPEATS = 10
# Fewer frames could not tell a cycle from its reverse, with one to spare for the corrections.
LEAST_CYCLE_FRAMES = 4
# A time counts if it has this share of the repeats of the best-covered one, and half of the least
# number. Its error would otherwise swamp the total's.
_LEAST_COVERAGE = 0.05
# These bound the sums in memory: the bins, and the bins times the entries of a linear field's Σ.
_MOST_BINS, _MOST_ENTRIES, _LEAST_BINS = 2048, 2**14, 16


@dataclass(frozen=True)
class Repeats:
    """Aligned repeats.

    Attributes:
        split: blocks of whole repeats.
        aligned_by: "clock" for the tracks' own frame numbers, or "start".
        count: the repeats that have a step.
        keys: a sorted number for each repeat, and for each empty track of a protocol.
        cycles: the first cycle's number, and how many follow from there.
        trimmed: the steps before and after the clock's range, which too few tracks reach.
    """

    clock: Clock
    split: Split
    aligned_by: str
    count: int
    keys: np.ndarray
    cycles: tuple[int, int]
    trimmed: int

    def number(self, tracks: np.ndarray, frames: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return the repeat of the step at each of the ``frames``, by track and then by time.

        The frames come in runs of these ``lengths``, which belong to these ``tracks``.
        """
        first, count = self.cycles
        cycles = self.clock.cycle_of(frames[lengths.cumsum() - lengths])
        numbers = np.repeat(np.searchsorted(self.keys, tracks * count + cycles - first), lengths)
        if self.clock.cyclic:
            numbers += self.clock.cycle_of(frames) - np.repeat(cycles, lengths)
        # The last frame of a run begins no step, and may lie in a cycle that has none.
        return np.minimum(numbers, len(self.keys) - 1, out=numbers)


def least_coverage(most: float) -> float:
    """Return the number of repeats that a time needs, if the best-covered one has the ``most``."""
    return max(LEAST_REPEATS / 2, _LEAST_COVERAGE * most)


def aligned(data: Trajectories, cycle: float | None, folds: int, rank: int) -> Repeats:
    """Align the tracks of a protocol, or those driven with a ``cycle``, in ``rank`` dimensions."""
    least, by, steps = max(LEAST_REPEATS, 2 * folds), "clock", data.steps
    tracks = np.arange(data.track.max() + 1)
    data = between(data, data.first_frame, data.first_frame + data.lengths)
    if cycle is None:
        data, by = _on_one_clock(data, least)
        start, stop = _covered(data)
        data, length = _dealt(between(data, start, stop + 1)), float(stop - start)
    else:
        start, length = 0, cycle / data.time_step
        if length < LEAST_CYCLE_FRAMES - SINGLE:
            raise InputError(
                f"A cycle of {cycle:g} is only {length:.3g} frames, and at least "
                f"{LEAST_CYCLE_FRAMES} are needed to follow it. Give the cycle in the time unit of "
                "dt, or record faster."
            )
        if data.steps < (least - 0.5) * length:
            raise InputError(
                f"Too few cycles: the data holds {data.steps / length:.3g} of {cycle:g}, and at "
                f"least {least} are needed to hold some out. Record longer, and give the cycle in "
                "the time unit of dt."
            )
    if data.steps < LEAST_STEPS:
        raise InputError(
            f"Too little data: {data.steps} steps between consecutive frames, and at least "
            f"{LEAST_STEPS} are needed to hold some out. Record more repeats."
        )
    most = int(np.clip(_MOST_ENTRIES // (1 + rank) ** 2, _LEAST_BINS, _MOST_BINS))
    whole = math.floor(length + 0.01)
    clock = Clock(start, length, math.ceil(whole / math.ceil(whole / most)), cycle is not None)

    # Each segment is cut where a new cycle begins.
    low, high = (clock.cycle_of(data.first_frame + n) for n in (0, data.lengths - 2))
    segment = np.repeat(np.arange(len(low)), high - low + 1)
    cycles = low[segment] + counting(high - low + 1)
    begins = np.ceil(start + cycles * length - 0.5).astype(np.int64) - data.first_frame[segment]
    first_step = (np.cumsum(data.lengths - 1) - data.lengths + 1)[segment] + np.maximum(begins, 0)
    span = int(cycles.min()), int(np.ptp(cycles)) + 1
    keys = data.track[segment] * span[1] + cycles - span[0]
    new = np.diff(keys, prepend=-1) != 0
    if new.sum() < least:
        raise InputError(
            f"Too few repeats: {new.sum()} cover the same times, and at least {least} are needed "
            "to hold some out. Record more repeats, or use fewer folds."
        )
    parts = _split(data, first_step[new], data.track[segment][new], folds)
    listed = np.sort(keys[new]) if clock.cyclic else tracks
    return Repeats(clock, parts, by, int(new.sum()), listed, span, steps - data.steps)


def _coverage(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames at which the number of steps under way changes, and that number."""
    frames, where = np.unique(np.append(first, last), return_inverse=True)
    return frames, np.bincount(where, np.repeat([1.0, -1.0], len(first))).cumsum()


def _on_one_clock(data: Trajectories, least: int) -> tuple[Trajectories, str]:
    """Tracks that run at the same times share a clock. Those that follow one another do not."""
    if data.tracks < least:
        raise InputError(
            f"Too few repeats: there are {data.tracks} tracks with a step, and at least {least} "
            "are needed to hold some out. Pass each repeat as a track, as in (repeats, time, dim); "
            "for one long recording of periodic driving, give its cycle."
        )
    first, last, place = spans(data)
    together = int(_coverage(first, last)[1].max())
    if together == 1:
        return replace(data, first_frame=data.first_frame - first[place]), "start"
    if together < least:
        raise InputError(
            f"The tracks cannot be aligned: by their times or frame numbers some overlap, but at "
            f"most {together} run at once, and {least} are needed. Count the time from the start "
            "of the protocol in each repeat. If each track begins with the protocol, align them by "
            "their start with --time_column none, --frame_column none and --dt."
        )
    return data, "clock"


def _covered(data: Trajectories) -> tuple[int, int]:
    """Return the first and the last frame that enough repeats reach."""
    frames, counts = _coverage(data.first_frame, data.first_frame + data.lengths - 1)
    enough = np.flatnonzero(counts >= least_coverage(counts.max()))
    if len(enough) == 0:
        raise InputError(
            f"Too few repeats: because of gaps, no step is seen in more than {counts.max():.0f}. "
            "Record more repeats."
        )
    return int(frames[enough[0]]), int(frames[enough[-1] + 1])


def _dealt(data: Trajectories) -> Trajectories:
    """Order the tracks so that every block gets early and late ones, and long and short ones."""
    first, last, place = spans(data)
    if np.ptp(first) == np.ptp(last) == 0:
        return data
    # Multiples of the golden ratio spread any run of neighbours evenly.
    turn = np.empty(len(first))
    turn[np.lexsort([last, first])] = np.arange(len(first)) * (math.sqrt(5) - 1) / 2 % 1
    block = (np.argsort(np.argsort(turn)) * min(BLOCKS, len(turn))) // len(turn)
    order = np.argsort(block[place], kind="stable")
    return data.ranges(order, data.starts[order], data.stops[order])


def _split(data: Trajectories, first_steps: np.ndarray, tracks: np.ndarray, folds: int) -> Split:
    """Cut between repeats, which begin at ``first_steps`` and belong to ``tracks``."""
    count = min(BLOCKS, len(first_steps))
    firsts = -(-np.arange(count) * len(first_steps) // count)
    joined = tracks[firsts[1:]] == tracks[firsts[1:] - 1]
    edges = np.append(first_steps[firsts], data.steps)
    return Split(data, edges, np.arange(count) * folds // count, joined)
