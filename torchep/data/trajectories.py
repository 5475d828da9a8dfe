"""The one container for trajectories: ragged tracks, gaps, the time step and periods."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchep.data.columns import take_ranges
from torchep.devices import piece_size, widest_float
from torchep.errors import InputError

# A piece of streamed work holds about so many values, which stay in a processor's cache, and at
# least so many frames. These set speed and memory, and no result.
CHUNK_VALUES, LEAST_CHUNK_FRAMES = 2**19, 256
# A sum over rows of so few columns does not vectorise, so whole groups of rows are halved instead.
_FEW_COLUMNS = 8


class FrameSource(Protocol):
    """Rows of coordinates, read a slice at a time: a tensor, an array or a view of a file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


def counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ..., n-1 for each n of ``lengths``, joined."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def distinct(values: np.ndarray) -> np.ndarray:
    """As ``np.unique``, whose hashing is far slower on whole numbers that are nearly in order."""
    ordered = np.sort(values, kind="stable")
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) > 0]


def read_rows(frames: FrameSource, start: int, stop: int) -> Tensor:
    """Rows of any source as a float32 or float64 tensor, on the source's own device."""
    rows = frames[start:stop]
    if isinstance(rows, Tensor):
        rows = rows.detach()
        return rows if rows.dtype in (torch.float32, torch.float64) else rows.float()
    dtype = np.float32 if rows.dtype.kind == "f" and rows.dtype.itemsize <= 4 else np.float64
    rows = np.require(rows, dtype, ["C", "W", "A", "E"])
    # An axis of length one counts as contiguous even when it runs backwards.
    return torch.from_numpy(rows.copy() if min(rows.strides) < 0 else rows)


class Runs(NamedTuple):
    """Where some runs of frames lie: each one's segment, first row and number of frames."""

    segments: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True)
class Chunk:
    """Gap-free runs of frames, laid end to end, with angles unwrapped within each run.

    Attributes:
        x: (frames, dim) positions.
        lengths: the number of frames in each run.
        segments: which segment of the container each run comes from.
        starts: the container's row at which each run begins.
    """

    x: Tensor
    lengths: np.ndarray
    segments: np.ndarray
    starts: np.ndarray

    @cached_property
    def remaining(self) -> np.ndarray:
        """For each frame, the number of frames after it in its run."""
        return np.repeat(np.cumsum(self.lengths) - 1, self.lengths) - np.arange(len(self.x))

    def pairs(self, lag: int = 1) -> tuple[Tensor, Tensor]:
        """Earlier and later positions of all pairs ``lag`` frames apart within a run."""
        starts, counts = np.cumsum(self.lengths) - self.lengths, np.maximum(self.lengths - lag, 0)
        before, after = take_ranges((self.x, self.x[lag:]), starts, counts)
        return before, after

    def on_host(self) -> "Chunk":
        return replace(self, x=self.x.cpu())

    def averaged(self, stride: int) -> "Chunk":
        """Means of ``stride`` consecutive frames; what is left over at a run's end is dropped."""
        if stride == 1:
            return self
        lengths = self.lengths // stride
        if not (self.lengths[:-1] % stride).any():
            x = self.x[: lengths.sum() * stride]
        else:
            [x] = take_ranges([self.x], np.cumsum(self.lengths) - self.lengths, lengths * stride)
        dimensions = x.shape[1]
        # A matrix product would be faster, but may round the positions to three digits.
        sums = x.reshape(-1, stride * dimensions)
        while sums.shape[1] % (2 * dimensions) == 0 and dimensions <= _FEW_COLUMNS:
            sums = torch.add(*sums.chunk(2, 1))
        if sums.shape[1] > dimensions:
            sums = sums.unflatten(1, (-1, dimensions)).sum(1)
        means = sums / stride
        full = lengths > 0
        return Chunk(means, lengths[full], self.segments[full], self.starts[full])


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """Tracks sampled every ``dt``, as ``torchep.read`` returns them.

    A track is one or more segments: ranges of rows with no frame missing. No step is ever taken
    between two segments. ``tracks``, ``steps``, ``dimensions``, ``dt``, ``names``, ``period``,
    ``source`` and ``tensors()``, which gives each segment as a (time, dim) tensor, are public; the
    rest may change.

    Attributes:
        frames: (rows, dim) coordinates, in memory or in a file.
        starts, stops: the rows of each segment, ordered by track and then by time.
        track: each segment's track, counted from zero.
        first_frame: the frame number at which each segment begins.
        dt: the time between frames, or None while it is unknown.
        period: each coordinate's period, or None where it has none.
        names: each coordinate's name.
        device: where computation happens.
        source: what a reader found and dropped, as plain JSON values.

    One missing frame cuts a track in two, and costs two of its 199 steps:

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=200, dt=0.01)[0]
    >>> x[50] = float("nan")
    >>> data = torchep.read(x, dt=0.01)
    >>> data.tracks, data.steps, [tuple(segment.shape) for segment in data.tensors()]
    (1, 197, [(50, 2), (149, 2)])
    """

    #: What the values are: "positions", "states", or the name of a layout.
    kind: ClassVar[str] = "positions"

    frames: FrameSource
    starts: np.ndarray
    stops: np.ndarray
    track: np.ndarray
    first_frame: np.ndarray
    dt: float | None
    period: tuple[float | None, ...]
    names: tuple[str, ...]
    device: torch.device
    source: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"Trajectories(tracks={self.tracks}, steps={self.steps}, "
            f"names={list(self.names)}, dt={self.dt})"
        )

    @property
    def dimensions(self) -> int:
        return self.frames.shape[1]

    @property
    def lengths(self) -> np.ndarray:
        """Frames in each segment."""
        return self.stops - self.starts

    @property
    def tracks(self) -> int:
        return len(distinct(self.track))

    @property
    def steps(self) -> int:
        """Pairs of consecutive frames."""
        return int((self.lengths - 1).sum())

    @property
    def time_step(self) -> float:
        """``dt``, for work that cannot go on without it."""
        if self.dt is None:
            raise InputError(
                "The time between frames is not known. Give it with --dt (dt= in Python)."
            )
        return self.dt

    @cached_property
    def dtype(self) -> torch.dtype:
        wide = widest_float(self.device) == torch.float64
        return read_rows(self.frames, 0, 1).dtype if wide else torch.float32

    def typical_length(self, share: float = 0.5) -> int:
        """The length in frames reached by the segments that hold ``share`` of all steps."""
        lengths = np.sort(self.lengths)[::-1]
        return int(lengths[np.searchsorted(np.cumsum(lengths - 1), share * self.steps)])

    def tensors(self) -> list[Tensor]:
        """Each gap-free stretch as a (frames, dim) tensor."""
        return [self._rows(a, b) for a, b in zip(self.starts, self.stops, strict=True)]

    def ranges(self, segments: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> "Trajectories":
        """A view of the rows ``starts:stops``, which lie within the given segments."""
        return replace(
            self,
            starts=starts,
            stops=stops,
            track=self.track[segments],
            first_frame=self.first_frame[segments] + starts - self.starts[segments],
        )

    def _outline(self) -> "Trajectories":
        """Return the same tracks with zeros in place of their values, which takes no memory."""
        zero = torch.zeros((), dtype=self.dtype, device=self.device)
        return replace(self, frames=zero.expand(self.frames.shape))

    def _with_frames(self, other: "Trajectories") -> "Trajectories":
        """Return these segments of ``other``, whose rows are the same moments."""
        kept = {name: getattr(self, name) for name in ("starts", "stops", "track", "first_frame")}
        return replace(other, **kept)

    def _thinned(self, stride: int) -> "Trajectories":
        """Return one frame in ``stride``, without the segments that this leaves no step."""
        starts, stops = -(-self.starts // stride), -(-self.stops // stride)
        kept, shape = stops - starts > 1, (stops.max(), self.dimensions)
        states = self.kind == "states"
        return replace(
            self,
            frames=self.frames[::stride] if states else _Thinned(self.frames, shape, stride),
            starts=starts[kept],
            stops=stops[kept],
            track=self.track[kept],
            first_frame=(self.first_frame + -self.starts % stride)[kept] // stride,
            dt=stride * self.time_step,
        )

    def chunks(self, frames: int | None = None, stride: int = 1) -> Iterator[Chunk]:
        """Stream all steps, each once, in pieces of about ``frames`` frames or fewer.

        A long segment is cut into runs that share their end frames. With a ``stride``, frames are
        first averaged in groups of that many.
        """
        size = frames or piece_size(self.device, CHUNK_VALUES) // (self.dimensions * stride)
        for runs in self._pieces(frames or max(size, LEAST_CHUNK_FRAMES), stride):
            yield self._averaged(self._read(runs), stride)

    def _averaged(self, chunk: Chunk, stride: int) -> Chunk:
        return chunk.averaged(stride)

    def _pieces(self, size: int, stride: int = 1) -> Iterator[Runs]:
        """Yield the runs that make up each of ``chunks``, and read none of them."""
        segments, starts, lengths = self._runs(size, stride)
        # A run that takes most of the room counts as filling it, so that two never share a chunk.
        room = (size + 1) * stride
        taken = np.where(2 * lengths > room, room, lengths)
        batch = (np.cumsum(taken) - taken // 2) // room
        edges = [0, *(np.flatnonzero(batch[1:] != batch[:-1]) + 1), len(batch)]
        for a, b in pairwise(edges):
            if b > a:
                yield Runs(segments[a:b], starts[a:b], lengths[a:b])

    def sample(self, frames: int, run: int, stride: int = 1) -> Chunk:
        """About ``frames`` averaged frames, in evenly spread runs of up to ``run``."""
        segments, starts, lengths = self._runs(run, stride)
        count = min(len(lengths), math.ceil(len(lengths) * frames * stride / lengths.sum()))
        chosen = np.linspace(0, len(lengths) - 1, count).round().astype(np.int64)
        return self._read(Runs(segments[chosen], starts[chosen], lengths[chosen])).averaged(stride)

    def scattered(self, runs: int, frames: int = 0) -> Chunk:
        """At least ``runs`` short runs, or ``frames`` in all. They reach further than long ones."""
        run = max(32, self.steps >> 18)
        return self.sample(run * max(runs, frames // run), run)

    def _runs(self, size: int, stride: int) -> Runs:
        steps = np.maximum(self.lengths // stride - 1, 0)
        pieces = -(-steps // size)
        segments, piece = np.repeat(np.arange(len(steps)), pieces), counting(pieces)
        first = piece * steps[segments] // pieces[segments]
        last = (piece + 1) * steps[segments] // pieces[segments]
        return Runs(segments, self.starts[segments] + first * stride, (last - first + 1) * stride)

    @cached_property
    def _sliced_for_free(self) -> bool:
        """Whether a range of rows is a view of memory, and costs nothing however long it is."""
        first, again = read_rows(self.frames, 0, 2), read_rows(self.frames, 0, 2)
        return isinstance(self.frames, Tensor | np.ndarray) and first.data_ptr() == again.data_ptr()

    def _rows(self, start: int, stop: int) -> Tensor:
        return read_rows(self.frames, int(start), int(stop)).to(self.device, self.dtype)

    def _read(self, runs: Runs) -> Chunk:
        """Gather ``runs`` where the frames lie, and take them to the device in one copy."""
        segments, starts, lengths = runs
        low, high = int(starts.min()), int((starts + lengths).max())
        if np.array_equal(starts[1:], (starts + lengths)[:-1]):
            x = read_rows(self.frames, low, high)
        elif (
            len(starts) > 16
            and lengths.mean() < 2**11
            and (high - low <= 8 * lengths.sum() or self._sliced_for_free)
        ):
            shifts = np.repeat(starts - low - np.cumsum(lengths) + lengths, lengths)
            x = read_rows(self.frames, low, high)
            x = x.index_select(0, torch.as_tensor(shifts + np.arange(len(shifts)), device=x.device))
        else:
            ends = zip(starts.tolist(), (starts + lengths).tolist(), strict=True)
            x = torch.cat([read_rows(self.frames, a, b) for a, b in ends])
        x = unwrap(x.to(self.dtype).to(self.device), self.period, lengths)
        return Chunk(x, lengths, segments, starts)


@dataclass(frozen=True)
class _Thinned:
    frames: FrameSource
    shape: tuple[int, int]
    stride: int

    def __getitem__(self, rows: slice) -> Tensor:
        (start, stop, _), n = rows.indices(self.shape[0]), self.stride
        return read_rows(self.frames, n * start, n * (stop - 1) + 1)[::n].contiguous()


def frame_numbers(data: Trajectories, chunk: Chunk, stride: int = 1) -> np.ndarray:
    """Return the (frames,) numbers at which the means of ``stride`` frames in a ``chunk`` begin."""
    first = data.first_frame[chunk.segments] + chunk.starts - data.starts[chunk.segments]
    return np.repeat(first, chunk.lengths) + stride * counting(chunk.lengths)


def unwrap(x: Tensor, period: tuple[float | None, ...], runs: np.ndarray | None = None) -> Tensor:
    """Shift angles by whole periods so that every step along axis -2 takes the short way round.

    With the lengths of ``runs``, each run keeps its first frame, and so depends on no other.
    """
    if not any(period):
        return x
    periods = x.new_tensor([p or 0.0 for p in period])
    turns = (x.diff(dim=-2, prepend=x[..., :1, :]) / periods.where(periods > 0, math.inf)).round()
    turns = turns.cumsum(-2)
    if runs is not None and len(runs) > 1:
        first = torch.as_tensor(np.repeat(np.cumsum(runs) - runs, runs), device=x.device)
        turns = turns - turns.index_select(-2, first)
    return x - periods * turns
