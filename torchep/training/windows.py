"""Cutting trajectories into batches of windows, in bounded memory.

Gap-free runs are laid end to end on a tape. A batch is a few long stretches of that tape, all of
one length, with a mask of the steps at which a whole window opens. Stretches are long because the
gradient part of a field then contributes only its end values to the batch's mean current.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.data.trajectories import CHUNK_VALUES, Trajectories, counting, frame_numbers
from torchep.devices import widest_float
from torchep.errors import InputError
from torchep.training.tasks.tracks import Task

TAPE_VALUES = 2**24
_BATCH_WINDOWS = 32
_STRETCHES = 16
# A batch of a layout has so many frames at least, which two processes can share.
_LEAST_FRAMES = 16
_STRETCH_WINDOWS = 8
_RUN_STEPS = 2**13
_RUN_WINDOWS = 64
_LEAST_COARSE_STEPS = 16


@dataclass(frozen=True)
class Window:
    """The span over which a current is summed.

    Frames are ``dt`` apart, and each ``stride`` of them are averaged into one. The window holds
    ``steps`` steps between those averages, and in a layout each of so many ``units`` has its own.
    """

    steps: int
    stride: int
    dt: float
    units: float = 1.0

    @classmethod
    def of(cls, frames: int, stride: int, dt: float, units: float = 1.0) -> "Window":
        """Return a window of ``frames`` steps that averages up to ``stride`` frames into one.

        A window of one step stays one step, between averaged frames.
        """
        if frames == 1:
            return cls(1, stride, dt, units)
        stride = min(stride, max(frames // _LEAST_COARSE_STEPS, 1))
        return cls(round(frames / stride), stride, dt, units)

    @property
    def duration(self) -> float:
        return self.steps * self.stride * self.dt

    @property
    def kept_variance(self) -> float:
        """The share of a diffusing displacement's variance that averaging the frames leaves."""
        return 1 - (1 - self.stride**-2) / (3 * self.steps)


class StretchBatch:
    """Stretches of steps.

    It is no tuple or dataclass, because Lightning would round the positions in those to the
    Trainer's precision, and 16 bits would lose the steps.

    Attributes:
        before, after: (stretches, steps, dim) positions, equal where the tape joins two runs.
        opens: (stretches, steps - window.steps + 1) whether a window opens at each step.
        times: (stretches, steps) those of the steps' middles, if the ``task`` has a clock.
    """

    def __init__(
        self,
        before: Tensor,
        after: Tensor,
        opens: Tensor,
        window: Window,
        task: Task,
        times: Tensor | None,
    ) -> None:
        self.before, self.after, self.opens, self.window = before, after, opens, window
        self.task, self.times = task, times

    def __iter__(self) -> Iterator[Any]:
        return iter((self.before, self.after, self.opens, self.window))

    def to(self, *args: Any, **kwargs: Any) -> "StretchBatch":
        before, after, opens = (
            t.to(*args, **kwargs) for t in (self.before, self.after, self.opens)
        )
        times = None if self.times is None else self.times.to(*args, **kwargs)
        return StretchBatch(before, after, opens, self.window, self.task, times)


class Tape:
    """A share of the data that is held in memory, with its runs laid end to end.

    It is cut into overlapping stretches: ``rows`` of them for each of ``batches`` batches.
    """

    def __init__(self, runs: Trajectories, batches: int, of: "Windows") -> None:
        window, rows, device = of.window, of.rows, of.device
        self.window, self.task = window, of.task
        span = math.ceil(_openings(runs, window) / (batches * rows))
        length = span * batches * rows + window.steps
        dtype = replace(runs, device=device).dtype
        x = torch.empty(length, runs.dimensions, dtype=dtype, device=device)
        joined, opens = np.zeros((2, length), bool)
        middles, end = np.zeros(length), 0
        for chunk in runs.chunks(int(runs.lengths.max()) // window.stride, window.stride):
            start, end = end, end + len(chunk.x)
            x[start:end] = chunk.x.to(dtype)
            joined[start:end] = chunk.remaining > 0
            opens[start:end] = chunk.remaining >= window.steps
            middles[start:end] = frame_numbers(runs, chunk, window.stride) + window.stride - 0.5
        # Padding repeats a real position, where the field is sure to be defined.
        x[end:], middles[end:] = x[end - 1], middles[end - 1]
        self.times = None
        if (times := self.task.times(middles)) is not None:
            self.times = torch.as_tensor(times, dtype=widest_float(device), device=device)
            self.times = self.times.unfold(0, span + window.steps - 1, span)
        self.x = x.unfold(0, span + window.steps, span).transpose(1, 2)
        self.joined = torch.from_numpy(joined).to(device).unfold(0, span + window.steps - 1, span)
        self.opens = torch.from_numpy(opens).to(device).unfold(0, span, span)

    def batch(self, stretches: Tensor) -> StretchBatch:
        x = self.x[stretches]
        before = x[:, :-1]
        after = torch.where(self.joined[stretches].unsqueeze(-1), x[:, 1:], before)
        times = None if self.times is None else self.times[stretches]
        return StretchBatch(before, after, self.opens[stretches], self.window, self.task, times)


class Windows:
    """Divides all the windows of some data among tapes, and loads one tape at a time.

    Attributes:
        batches: the number of batches on each tape.
        rows: the number of stretches in a batch.
    """

    def __init__(
        self,
        data: Trajectories,
        window: Window,
        *,
        part: str,
        task: Task | None = None,
        batch_size: int | None = None,
        ranks: int = 1,
        tape_steps: int | None = None,
    ) -> None:
        self.window, self.device, self.task = window, data.device, task or Task(data)
        size = batch_size or max(self.task.batch_steps, _BATCH_WINDOWS * window.steps)
        if window.units > 1:
            size = max(int(size / window.units), 4 if batch_size else _LEAST_FRAMES)
        if size < 4 * window.steps:
            raise InputError(
                f"A batch of {size} steps is too small for a window of {window.steps} steps. "
                f"Leave batch_size out, or raise it to at least {4 * window.steps}."
            )
        self.rows = max(min(_STRETCHES, size // (_STRETCH_WINDOWS * window.steps)), ranks)
        most = min(TAPE_VALUES // data.dimensions, tape_steps or TAPE_VALUES)
        self.shares = _deal(data, window, max(most, 2 * size), part)
        self.batches = [math.ceil(_openings(share, window) / size) for share in self.shares]
        self._loaded: dict[int, Tape] = {}

    def tape(self, index: int) -> Tape:
        if index not in self._loaded:
            self._loaded.clear()
            self._loaded[index] = Tape(self.shares[index], self.batches[index], self)
        return self._loaded[index]


def _openings(runs: Trajectories, window: Window) -> int:
    """Return the number of places at which a window could begin on the tape of these runs."""
    return int((runs.lengths // window.stride).sum()) - window.steps


def _deal(data: Trajectories, window: Window, most: int, part: str) -> list[Trajectories]:
    """Cut the data into runs, and share those out among tapes of about ``most`` averaged frames.

    Neighbouring runs overlap just enough that every window lies in exactly one of them.
    """
    openings = np.maximum(data.lengths // window.stride - window.steps, 0)
    if openings.sum() < 2 or openings.sum() + window.steps * np.count_nonzero(openings) < (
        2 * window.steps
    ):
        raise InputError(
            f"Too little data for a window of {window.duration:g}: the {part} part does not hold "
            "two of them without a gap. Choose a shorter window, or record longer tracks."
        )
    size = min(_RUN_STEPS, CHUNK_VALUES // (data.dimensions * window.stride))
    size = min(max(size, _RUN_WINDOWS * window.steps), most)
    counts = -(-openings // size)
    segments, first = np.repeat(np.arange(len(counts)), counts), size * counting(counts)
    frames = np.minimum(openings[segments] - first, size) + window.steps
    starts = data.starts[segments] + first * window.stride
    stops = starts + frames * window.stride
    share = (np.cumsum(frames) - frames) // (size + window.steps) % math.ceil(frames.sum() / most)
    order = np.argsort(share, kind="stable")
    hands = np.split(order, np.flatnonzero(np.diff(share[order])) + 1)
    return [data.ranges(segments[hand], starts[hand], stops[hand]) for hand in hands]
