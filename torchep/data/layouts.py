"""Data whose frames consist of many like units: the sites of a grid, or particles.

Both containers keep each frame as one flat row, so that splits, blocks and streaming serve them as
they serve any ``Trajectories``. They add the shape of a frame, and the box that it lies in.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from torchep.data.conversion import Period, as_trajectories, checked_periods, from_rows, numbers
from torchep.data.trajectories import CHUNK_VALUES, Chunk, FrameSource, Trajectories, read_rows
from torchep.devices import piece_size
from torchep.errors import InputError
from torchep.limits import MAX_CHANNELS, MAX_FRAME_VALUES
from torchep.options import Layout

_SHAPES = {
    "grid": "(batch, time, channel, site) or (batch, time, channel, row, column)",
    "particles": "(batch, time, particle, dim) or (time, particle, dim)",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Arranged(Trajectories):
    """Trajectories whose rows are flattened frames. No value in a row has a ``period`` of its own.

    Attributes:
        shape: that of one frame.
        box: the length of each axis of space that wraps round, and None for an open one.
    """

    shape: tuple[int, ...]
    box: tuple[float | None, ...]

    @property
    def layout(self) -> str:
        return self.kind

    @property
    def units(self) -> int:
        """The number of sites or particles in a frame."""
        return self.dimensions // len(self.names)

    @property
    def unit_periods(self) -> tuple[float | None, ...]:
        """The period of each of a unit's components."""
        return (None,) * len(self.names)

    def by_unit(self, x: Tensor) -> Tensor:
        """View (frames, *shape) values as (components, frames, units)."""
        return x.flatten(2).transpose(0, 1)

    def shortest(self, moves: Tensor) -> Tensor:
        """Take (..., *shape) displacements the short way round the box."""
        return moves

    def averaged(self, rows: Tensor, stride: int) -> Tensor:
        """Return the (frames, *shape) means of each ``stride`` flat ``rows``, across the box."""
        x = rows.reshape(-1, stride, *self.shape)
        return x[:, 0] + self.shortest(x - x[:, :1]).mean(1) if stride > 1 else x[:, 0]

    def _averaged(self, chunk: Chunk, stride: int) -> Chunk:
        means = self.averaged(chunk.x, stride).flatten(1)
        return replace(chunk, x=means, lengths=chunk.lengths // stride)

    def spread_frames(self, count: int) -> list[Tensor]:
        """Return up to ``count`` evenly spread frames."""
        ends = np.cumsum(self.lengths)
        places = np.unique(np.linspace(0, ends[-1] - 1, count).astype(np.int64))
        rows = places + (self.stops - ends)[np.searchsorted(ends, places, side="right")]
        return [self._rows(row, row + 1).reshape(self.shape) for row in rows]

    def whole_frames(self) -> Iterator[Tensor]:
        """Stream every frame once, as (frames, *shape) pieces."""
        size = max(piece_size(self.device, CHUNK_VALUES) // self.dimensions, 1)
        for start, stop in zip(self.starts, self.stops, strict=True):
            for first in range(start, stop, size):
                yield self._rows(first, min(first + size, stop)).reshape(-1, *self.shape)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Grid(Arranged):
    """Frames of the shape (channel, *space), whose channels have the ``names``.

    A frame with a NaN is missing, and breaks its track.
    """

    kind = "grid"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Particles(Arranged):
    """Frames of the shape (particle, dim), whose axes have the ``names``.

    A particle with a NaN is absent from that frame, and the frame still counts for the others.

    Attributes:
        species: that of each particle, if they are told apart.
    """

    kind = "particles"
    species: tuple[str, ...] = ()

    @property
    def oriented(self) -> bool:
        """Whether each particle's position is followed by its heading, an angle in radians."""
        return self.shape[1] > len(self.box)

    @property
    def unit_periods(self) -> tuple[float | None, ...]:
        return (*self.box, math.tau) if self.oriented else self.box

    def by_unit(self, x: Tensor) -> Tensor:
        return x.permute(2, 0, 1)

    def shortest(self, moves: Tensor) -> Tensor:
        if not any(self.unit_periods):
            return moves
        box = moves.new_tensor([length or 0.0 for length in self.unit_periods])
        return moves - box * (moves / box.where(box > 0, math.inf)).round()


def as_arranged(
    x: Any, dt: float | None, layout: Layout | None, *, period: Period = None, device: Any = None
) -> Arranged:
    """Convert an array or a list of tracks to ``layout``, or check a container against it.

    ``period`` has one entry for each axis of space.
    """
    if layout is not None and layout not in get_args(Layout):
        raise InputError(f"Unknown layout {layout!r}. Choose from {', '.join(get_args(Layout))}.")
    if isinstance(x, Arranged):
        if layout not in (None, x.kind):
            raise InputError(f"The data was read with the layout {x.kind!r}, not {layout!r}.")
    elif isinstance(x, Trajectories):
        raise InputError(
            f"layout={layout!r} needs the shape {_SHAPES[str(layout)]}, but this data holds "
            f"{x.dimensions} coordinates in a row. Pass the layout to read too."
        )
    else:
        x = _from_arrays(x, str(layout))
    data = as_trajectories(x, dt, device=device)
    assert isinstance(data, Arranged)
    if period is None:
        return data
    if np.ndim(period) and len(period) != len(data.box):  # type: ignore[arg-type]
        raise InputError(
            f"With a layout, period is the length of the box along each of the {len(data.box)} "
            f"axes of space, or None where an edge is open; not {period!r}."
            + " If one column holds headings, name it to read (--headings)."
            * (data.shape[1:] == (3,))
        )
    return replace(data, box=checked_periods(period, len(data.box)))


def grid_from_rows(
    frames: FrameSource,
    lengths: Sequence[int] | np.ndarray,
    shape: Sequence[int],
    *,
    names: Sequence[str] | None = None,
    **facts: Any,
) -> Grid:
    """Build a grid from (rows, values) ``frames``, each a flattened (channel, *space) ``shape``.

    The other arguments are those of ``from_rows``.
    """
    _check_size(shape)
    names = names or [f"channel {i + 1}" for i in range(shape[0])]
    data = from_rows(frames, lengths, names=names, most=MAX_FRAME_VALUES, **facts)
    return Grid(**vars(data), shape=tuple(shape), box=(None,) * (len(shape) - 1))


def particles_from_rows(
    frames: FrameSource,
    lengths: Sequence[int] | np.ndarray,
    shape: Sequence[int],
    *,
    names: Sequence[str] | None = None,
    **facts: Any,
) -> Particles:
    """Build the container from (rows, values) ``frames``, each a flattened (particle, dim)."""
    _check_size(shape)
    size = max(CHUNK_VALUES // frames.shape[1], 1)
    # A frame is missing only if all of its particles are.
    marks = np.zeros((frames.shape[0], 1), np.float32)
    for start in range(0, len(marks), size):
        x = read_rows(frames, start, min(start + size, len(marks)))
        if x.isinf().any():
            raise InputError("The data holds an infinity. Mark an absent particle with NaN.")
        empty = x.unflatten(1, shape).isnan().any(2).all(1).cpu().numpy()
        marks[start + np.flatnonzero(empty)] = np.nan
    data = from_rows(marks, lengths, names=names or "xyz"[: shape[1]], **facts)
    data = replace(
        data,
        frames=frames,
        period=(None,) * frames.shape[1],
        device=frames.device if isinstance(frames, Tensor) else data.device,
    )
    return Particles(**vars(data), shape=tuple(shape), box=(None,) * shape[1])


class JoinedFrames:
    """(time, ...) tracks as one source of flat rows, which copies only the rows that are read."""

    def __init__(self, tracks: Sequence[Any]) -> None:
        self.tracks = tracks
        self.edges = np.cumsum([0, *(track.shape[0] for track in tracks)])
        self.shape = (int(self.edges[-1]), math.prod(tracks[0].shape[1:]))

    def __getitem__(self, rows: slice) -> Tensor:
        start, stop, _ = rows.indices(self.shape[0])
        first = int(np.searchsorted(self.edges, start, side="right")) - 1
        pieces = [
            read_rows(track, max(start - edge, 0), stop - edge).flatten(1)
            for track, edge in zip(self.tracks[first:], self.edges[first:].tolist(), strict=False)
            if edge < stop
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _from_arrays(x: Any, layout: str) -> Arranged:
    if hasattr(x, "columns") or isinstance(x, str) or hasattr(x, "__fspath__"):
        raise InputError("Pass a file or a table through torchep.read first.")
    if isinstance(x, list | tuple) and len(x) > 0 and not np.isscalar(x[0]):
        tracks = [numbers(track) for track in x]
        given = (len(tracks), *tracks[0].shape)
        if len({track.shape[1:] for track in tracks}) > 1:
            shapes = sorted({tuple(track.shape) for track in tracks})[:4]
            raise InputError(
                f"All tracks need frames of one shape, but their shapes include {shapes}. Crop "
                "grids to one size, and pad absent particles with NaN."
            )
    else:
        values = numbers(x)
        given = tuple(values.shape)
        lone = layout == "particles" and len(given) == 3
        tracks = [values] if lone or not given else list(values)
    shape = tuple(tracks[0].shape[1:]) if tracks else ()
    _check_shape(layout, given, shape, max((len(t) for t in tracks if t.ndim), default=0))
    devices = {track.device if isinstance(track, Tensor) else None for track in tracks}
    if len(devices) > 1:
        raise InputError("The tracks lie on different devices. Move them all to one.")
    build = grid_from_rows if layout == "grid" else particles_from_rows
    data = build(JoinedFrames(tracks), [len(track) for track in tracks], shape)
    return replace(data, device=devices.pop() or data.device)


def _check_shape(layout: str, given: tuple[int, ...], shape: tuple[int, ...], frames: int) -> None:
    """Refuse data of the ``given`` shape, whose tracks read as up to ``frames`` of ``shape``."""
    if len(shape) not in ((2, 3) if layout == "grid" else (2,)):
        problem = "It has the wrong number of axes"
    elif 0 in shape or frames == 0:
        problem = "It is empty"
    elif layout == "particles" and shape[1] > 3:
        problem = f"That reads as {shape[1]} dimensions of space, and 3 is the most"
    elif layout == "grid" and shape[0] > MAX_CHANNELS:
        problem = f"That reads as {shape[0]} channels, and {MAX_CHANNELS} is the most"
    elif frames < 3:
        problem = f"That reads as tracks of only {frames} frame{'s' * (frames > 1)}"
    else:
        return
    raise InputError(
        f"layout={layout!r} needs the shape {_SHAPES[layout]}, and the data has the shape {given}. "
        f"{problem}. Put the axes in that order, and add any that is missing: x[None] for one "
        "track" + (", x[:, :, None] for one channel." if layout == "grid" else ".")
    )


def _check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_FRAME_VALUES:
        raise InputError(
            f"A frame of the shape {tuple(shape)} holds more than {MAX_FRAME_VALUES:,} values. "
            "Crop it, or bin its pixels."
        )
