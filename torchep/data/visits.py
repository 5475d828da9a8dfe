"""A sequence of states as its visits: each stay in one state, with its dwell time.

Nothing is lost, and reversing time only reverses the visits' order. Evenly sampled frames and
tables of events become the same thing, and a stay of a thousand frames costs as much as one of two.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.states import States
from torchep.data.trajectories import counting

# Dwell times are first sorted into this many grades, four to an octave and centred on ``dt``.
GRADES = 256
_GRADES_PER_OCTAVE = 4


@dataclass(frozen=True)
class Visits:
    """The visits of gap-free stretches, laid end to end. Each attribute is (visits,).

    Attributes:
        state: the state's number.
        dwell: the time spent, in units of ``dt``. A stretch's first and last are cut short.
        grade: the dwell time on a fixed logarithmic scale, from 0 to ``GRADES`` - 1.
        remaining: the number of jumps that follow in the stretch.
    """

    state: np.ndarray
    dwell: np.ndarray
    grade: np.ndarray
    remaining: np.ndarray

    @classmethod
    def of(cls, data: States) -> "Visits":
        one = len(data.starts) == 1
        rows = (
            slice(data.starts[0], data.stops[0])
            if one
            else np.repeat(data.starts, data.lengths) + counting(data.lengths)
        )
        state = np.asarray(data.frames)[rows, 0].astype(np.int16)
        stops = np.cumsum(data.lengths)
        begins = np.append(True, state[1:] != state[:-1])
        begins[stops[:-1]] = True
        first = np.flatnonzero(begins)
        last = np.searchsorted(first, stops) - 1
        if data.waits is None:
            dwell = np.diff(first, append=len(state)).astype(np.float32)
        else:
            dwell = np.add.reduceat(data.waits[rows], first, dtype=np.float32)
        dwell[last] = dwell[last] - 1 if data.waits is None else 0
        octaves = np.log2(np.maximum(dwell, np.float32(1e-30)))
        grade = (_GRADES_PER_OCTAVE * octaves + (GRADES + 1) / 2).clip(0, GRADES - 1)
        remaining = np.repeat(last, np.diff(last, prepend=-1)) - np.arange(len(first))
        return cls(state[first], dwell, grade.astype(np.uint8), remaining.astype(np.int32))

    @classmethod
    def joined(cls, parts: "list[Visits]") -> "Visits":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @cached_property
    def begins(self) -> np.ndarray:
        """Mask the first visit of each stretch."""
        return np.append(True, self.remaining[:-1] == 0)

    @cached_property
    def whole(self) -> np.ndarray:
        """Mask the visits that were seen from the jump in to the jump out."""
        return ~self.begins & (self.remaining > 0)

    @property
    def duration(self) -> float:
        return float(self.dwell.sum(dtype=np.float64))

    def reversed(self) -> "Visits":
        lengths = self.remaining[self.begins][::-1] + 1
        remaining = counting(lengths[::-1])[::-1]
        return Visits(self.state[::-1], self.dwell[::-1], self.grade[::-1], remaining)

    def jumps(self, states: int) -> np.ndarray:
        """Count the (states, states) jumps from each state to each other."""
        pairs = self.state[:-1].astype(np.intp) * states + self.state[1:]
        counts = np.bincount(pairs[self.remaining[:-1] > 0], minlength=states**2)
        return counts.reshape(states, states)


def block_visits(blocks: Blocks) -> list[Visits]:
    """Return each block's visits. One pass over the frames serves every fold."""
    return list(blocks.shared(_each_block)["visits"])


def _each_block(blocks: Blocks) -> dict[str, np.ndarray]:
    visits = np.empty(len(blocks), object)
    for index, block in enumerate(blocks.parts(len(blocks))):
        assert isinstance(block.data, States)
        visits[index] = Visits.of(block.data)
    return {"visits": visits}
