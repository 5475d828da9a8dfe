"""Rasters: frames of many units, each of which is either on or off."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchep.data.conversion import Period, as_trajectories, from_rows, numbers
from torchep.data.layouts import JoinedFrames
from torchep.data.trajectories import CHUNK_VALUES, Trajectories, read_rows
from torchep.devices import piece_size, to_host
from torchep.errors import InputError
from torchep.limits import MAX_RASTER_UNITS


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Raster(Trajectories):
    """Trajectories whose coordinates are units. A value takes one byte: 1 if on, and −1 if off."""

    kind = "raster"


class Stays(NamedTuple):
    """Steps of a raster, with those in which nothing changes merged into the next.

    The raster holds (n, units) ``frames`` for (n,) ``steps``, in the last of which the (n, units)
    ``flips`` happen. Only the end of a run of frames has none.
    """

    frames: Tensor
    flips: Tensor
    steps: Tensor

    def after(self) -> Tensor:
        """Return the frames that follow, in float32."""
        return self.frames * (1 - 2 * self.flips.float())

    @classmethod
    def of(cls, data: Trajectories) -> Iterator["Stays"]:
        """Stream all steps of ``data``, each once."""
        for chunk in data.chunks():
            before, after = chunk.pairs()
            flips, last = before != after, chunk.remaining[chunk.remaining > 0] == 1
            ends = np.flatnonzero(last | (to_host(flips.any(1)) > 0))
            rows = torch.as_tensor(ends, device=before.device)
            steps = before.new_tensor(np.diff(ends, prepend=-1), dtype=torch.float32)
            frames = before.to(torch.int8).index_select(0, rows)
            yield cls(frames, flips.index_select(0, rows), steps)


def as_raster(x: Any, dt: float | None, *, period: Period = None, device: Any = None) -> Raster:
    """Convert (time, unit) or (batch, time, unit) values, a list of tracks, or a container.

    The larger of the two values means on. A frame with a NaN is missing, and breaks its track.
    """
    if period is not None and np.asarray(period).any():
        raise InputError("A raster has no period. Leave it out.")
    if not isinstance(x, Raster):
        x = _signs(x if isinstance(x, Trajectories) else _from_arrays(x))
    data = as_trajectories(x, dt, device=device)
    assert isinstance(data, Raster)
    return data


def two_valued(data: Trajectories) -> bool:
    """Whether ``data`` has several plain coordinates, which between them take just two values."""
    plain = data.kind == "positions" and data.dimensions > 1 and not any(data.period)
    return plain and len(_levels(data)) == 2


def _levels(data: Trajectories) -> list[float]:
    """Return the values that occur, in order, or the first three of them."""
    levels: list[float] = []
    for x in _pieces(data):
        known = x.isnan()
        for level in levels:
            known |= x == level
        while not known.all():
            levels.append(float(x.masked_fill(known, torch.inf).min()))
            known |= x == levels[-1]
            if len(levels) > 2:
                return levels
    return sorted(levels)


def _pieces(data: Trajectories) -> Iterator[Tensor]:
    rows = data.frames.shape[0]
    size = max(piece_size(data.device, CHUNK_VALUES) // data.dimensions, 1)
    return (read_rows(data.frames, at, min(at + size, rows)) for at in range(0, rows, size))


def _signs(data: Trajectories) -> Raster:
    if data.kind != "positions":
        raise InputError(f"The data was read as {data.kind}, and not with the layout 'raster'.")
    if not 2 <= data.dimensions <= MAX_RASTER_UNITS or data.dimensions > data.steps:
        raise InputError(
            f"A raster needs 2 to {MAX_RASTER_UNITS:,} units and more steps than units, but this "
            f"reads as {data.steps:,} steps of {data.dimensions:,}. Time must come before the "
            "units: (time, unit). For a single unit, use dynamics='discrete'."
        )
    if len(levels := _levels(data)) != 2:
        found = " and ".join(f"{level:g}" for level in levels)
        raise InputError(
            f"A raster holds just two values, such as 0 and 1, but this one holds {found}. Turn "
            "counts of spikes into x > 0, and mark a missing frame with NaN."
        )
    frames = torch.cat([(x == levels[1]).to(torch.int8) * 2 - 1 for x in _pieces(data)])
    return Raster(**vars(replace(data, frames=frames)))


def _from_arrays(x: Any) -> Trajectories:
    if hasattr(x, "columns") or isinstance(x, str) or hasattr(x, "__fspath__"):
        raise InputError("Pass a file or a table through torchep.read(..., layout='raster') first.")
    several = isinstance(x, list | tuple) and len(x) > 0 and np.ndim(x[0]) == 2
    tracks = [_numbers(track) for track in (x if several else [x])]
    tracks = list(tracks[0]) if tracks[0].ndim == 3 else tracks
    if len({track.shape[1:] for track in tracks}) != 1 or tracks[0].ndim != 2:
        raise InputError(
            "layout='raster' needs the shape (time, unit) or (batch, time, unit), or a list of "
            f"tracks with the same units, and not {sorted({tuple(t.shape) for t in tracks})[:4]}."
        )
    names = [f"unit {i + 1}" for i in range(tracks[0].shape[1])]
    data = from_rows(JoinedFrames(tracks), list(map(len, tracks)), names=names, most=len(names))
    return replace(data, device=tracks[0].device) if isinstance(tracks[0], Tensor) else data


def _numbers(values: Any) -> Any:
    plain = np.asarray(values) if isinstance(values, list | tuple) else values
    truths = isinstance(plain, np.ndarray) and plain.dtype == bool
    return numbers(plain.astype(np.uint8) if truths else plain)
