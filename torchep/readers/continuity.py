"""How continuous the motion is under one reading of a table, and whether given steps are jumps.

Positions of one object in consecutive frames are close, and those of two objects, or of two
distant times, are not. That holds whatever the columns are called, so it can judge a reading.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import special

from torchep.readers.guess import typical_step

# With fewer ordinary steps than this, nothing can be said about any others.
FEWEST_STEPS = 20
# Above this ``roughness``, a position keeps under a fifth of its memory from one row to the next.
SCRAMBLED = 0.8
# Below this, it keeps more than half.
SMOOTH = 0.5
_REFERENCE_STEPS, _SWAP_ROWS = 2**16, 2**13


@dataclass(frozen=True)
class RowPairs:
    """The steps of a reading: from row ``first[i]`` to row ``second[i]``, in track ``track[i]``.

    Attributes:
        shared: the rows that have the same track and time as another, and so take no step.
    """

    first: np.ndarray
    second: np.ndarray
    track: np.ndarray
    shared: int = 0

    def __len__(self) -> int:
        return len(self.first)

    def where(self, chosen: np.ndarray | slice) -> "RowPairs":
        return RowPairs(self.first[chosen], self.second[chosen], self.track[chosen])

    def some(self, count: int = _REFERENCE_STEPS) -> "RowPairs":
        """At most ``count`` of the steps, evenly spread."""
        return self.where(slice(None, None, len(self) // count + 1))

    def moves(self, x: np.ndarray) -> np.ndarray:
        """(steps, dim) displacements, without those that touch a missing position."""
        moves = x[self.second] - x[self.first]
        return moves[np.isfinite(moves.sum(1))]

    def absent_from(self, other: "RowPairs") -> "RowPairs":
        following = np.full(max(self.first.max(initial=0), other.first.max(initial=0)) + 1, -1)
        following[other.first] = other.second
        return self.where(following[self.first] != self.second)


def in_order(track: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Return the rows that have a track and a time, sorted by both. Ties keep their order."""
    times = np.zeros(len(track)) if times is None else times
    rows = np.flatnonzero(~np.isnan(track) & np.isfinite(times))
    tracks, rises = np.diff(track[rows]), np.diff(times[rows])
    if ((tracks > 0) | ((tracks == 0) & (rises >= 0))).all():
        return rows
    return rows[np.lexsort((times[rows], track[rows]))]


def steps_of(track: np.ndarray, clock: np.ndarray | None) -> RowPairs:
    """The steps between consecutive frames; without a clock, between a track's successive rows."""
    time = np.arange(len(track)) if clock is None else clock.astype(np.float64)
    rows = in_order(track, time)
    tracks, rises = np.diff(track[rows]), np.diff(time[rows])
    linked, shared = tracks == 0, np.zeros(len(rows), bool)
    if clock is not None:
        tied = np.flatnonzero(linked & (rises == 0))
        shared[tied] = shared[tied + 1] = True
        linked &= ~shared[:-1] & ~shared[1:] & (rises < 1.75 * (typical_step(rises[linked]) or 0))
    counted = np.cumsum(tracks != 0)
    return RowPairs(rows[:-1][linked], rows[1:][linked], counted[linked], int(shared.sum()))


def roughness(x: np.ndarray, steps: RowPairs) -> np.ndarray:
    """For each coordinate, ⟨Δx²⟩ / 2 Var(x), with the variance taken within tracks.

    It is one minus the correlation of successive positions: near 0 for continuous motion, and 1
    for unrelated positions. It is NaN for a coordinate that never changes.
    """
    steps = steps.where(np.isfinite((x[steps.second] - x[steps.first]).sum(1)))
    counts = np.bincount(steps.track)
    found = []
    for column in x.T:
        before, after = column[steps.first], column[steps.second]
        centres = (np.bincount(steps.track, before + after) / (2 * counts))[steps.track]
        spread = np.square(before - centres).sum() + np.square(after - centres).sum()
        moved = np.square(after - before).sum()
        found.append(moved / spread if moved else np.nan)
    return np.array(found)


def means_by(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row, the mean position of all rows with its label."""
    which, known = np.unique(labels, return_inverse=True)[1], np.isfinite(x.sum(1))
    sums = [np.bincount(which, np.where(known, column, 0)) for column in x.T]
    return (np.transpose(sums) / np.bincount(which, known)[:, None])[which]


class Certainty(IntEnum):
    NONE = 0
    LIKELY = 1
    CERTAIN = 2


def are_jumps(suspects: np.ndarray, ordinary: np.ndarray) -> Certainty:
    """Whether the ``suspects`` are too long to be among the ``ordinary`` (n, dim) displacements.

    Each suspect's p-value is the share of ordinary steps that are as long, which assumes no
    distribution. They are combined by Fisher's method. Their median must be small too, because
    long steps are the likelier to cross any boundary: on Gaussian steps that alone gives a median
    of 0.24.
    """
    if len(suspects) == 0 or len(ordinary) < FEWEST_STEPS:
        return Certainty.NONE
    scale = np.abs(ordinary).mean(0)
    weights = np.divide(1, scale**2, out=np.zeros_like(scale), where=scale > 0)
    squares, usual = suspects**2 @ weights, ordinary**2 @ weights
    # A few jumps cannot reach a small p-value by rank, but may be plain by their size.
    if np.median(squares) > 3**2 * usual.max() > 0:
        return Certainty.CERTAIN
    usual = np.sort(usual[:: len(usual) // _REFERENCE_STEPS + 1])
    shares = (len(usual) - np.searchsorted(usual, squares * (1 - 1e-9)) + 1) / (len(usual) + 1)
    chance, median = special.gammaincc(len(shares), -np.log(shares).sum()), np.median(shares)
    if chance < 1e-6 and median < 0.02:
        return Certainty.CERTAIN
    return Certainty.LIKELY if chance < 0.005 and median < 0.15 else Certainty.NONE


def swapped_share(x: np.ndarray, steps: RowPairs, clock: np.ndarray) -> float:
    """The share of steps that end on the wrong object, beyond chance; 0 if it is not significant.

    After a swap, another object in the next frame is much nearer than the track's own. In a crowd
    that also happens by chance, but then just as often among the objects of the same frame.
    """
    from scipy.spatial import KDTree

    # Some frames are enough, but each needs all its objects.
    frames = np.unique(clock)
    frames = frames[:: len(x) // _SWAP_ROWS + 1]
    steps = steps.where(np.isin(clock[steps.first], frames)).some(_SWAP_ROWS // 4)
    steps = steps.where(np.isfinite((x[steps.second] - x[steps.first]).sum(1)))
    if len(steps) < FEWEST_STEPS:
        return 0.0
    before, after = clock[steps.first], clock[steps.second]
    frames = np.union1d(before, after)
    rows = np.flatnonzero(np.isin(clock, frames))
    rows = rows[np.isfinite(x[rows].sum(1))]
    # Along a new axis, frames lie further apart than any two positions do.
    spacing = 2 * np.ptp(x[rows], axis=0).sum() + 1e-300

    def points(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.c_[x[rows], spacing * np.searchsorted(frames, times)]

    tree = KDTree(points(rows, clock[rows]), balanced_tree=False)
    reach = np.linalg.norm(x[steps.second] - x[steps.first], axis=1) / 3
    next_frame = tree.query(points(steps.first, after))[0] < reach
    same_frame = tree.query(points(steps.first, before), k=2)[0][:, 1] < reach
    excess = int(next_frame.sum()) - int(same_frame.sum())
    # McNemar's test, at five standard errors.
    return excess / len(steps) if excess > 5 * np.sqrt((next_frame != same_frame).sum()) else 0.0
