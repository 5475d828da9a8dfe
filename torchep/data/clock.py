"""The time within a protocol or a cycle, cut into bins of one step or more."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchep.data.trajectories import Trajectories
from torchep.stats.tolerances import SINGLE


@dataclass(frozen=True)
class Clock:
    """``bins`` equal parts of the ``length`` frames that follow the frame ``start``.

    A cyclic clock then begins again, and its length need not be whole. A step belongs to the bin
    that holds its middle.
    """

    start: int
    length: float
    bins: int
    cyclic: bool

    def cycle_of(self, frames: np.ndarray) -> np.ndarray:
        """Number the cycles of the steps that begin at ``frames``. A protocol has only one."""
        return np.floor((frames - self.start + 0.5) / self.length).astype(np.int64)

    def bin_of(self, frames: np.ndarray) -> np.ndarray:
        phase = frames - self.start + 0.5 - self.cycle_of(frames) * self.length
        return np.clip(phase * (self.bins / self.length), 0, self.bins - 1).astype(np.int16)

    @cached_property
    def edges(self) -> np.ndarray:
        """The (bins + 1,) frames after ``start`` between which, on average, a bin's steps lie."""
        edges = np.linspace(0, self.length, self.bins + 1)
        return np.ceil(edges - 0.5) if abs(self.length - round(self.length)) < SINGLE else edges

    @property
    def widths(self) -> np.ndarray:
        """The (bins,) mean number of steps that a whole repeat takes in each bin."""
        return np.diff(self.edges)

    @property
    def middles(self) -> np.ndarray:
        """The (bins,) centres, in frames."""
        return self.start + self.edges[:-1] + self.widths / 2


def spans(data: Trajectories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each track's first and last frame, and each segment's place among the tracks."""
    begins, ends = (np.diff(data.track, **{side: -1}) != 0 for side in ("prepend", "append"))
    last = data.first_frame + data.lengths - 1
    return data.first_frame[begins], last[ends], np.cumsum(begins) - 1


def between(data: Trajectories, start: np.ndarray | int, stop: np.ndarray | int) -> Trajectories:
    """Keep the frames from ``start`` up to ``stop``, in the segments that still have a step."""
    low, high = (np.clip(end - data.first_frame, 0, data.lengths) for end in (start, stop))
    kept = np.flatnonzero(high - low > 1)
    return data.ranges(kept, (data.starts + low)[kept], (data.starts + high)[kept])
