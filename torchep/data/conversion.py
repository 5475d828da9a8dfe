"""Turning what a caller passes into checked ``Trajectories``."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.data.placement import placed
from torchep.data.trajectories import CHUNK_VALUES, FrameSource, Trajectories, distinct, read_rows
from torchep.devices import piece_size, resolve_device
from torchep.errors import InputError, positive
from torchep.limits import MAX_DIMENSIONS

Period = float | Sequence[float | None] | None
DT_TOLERANCE = 0.01


def as_trajectories(
    x: Any,
    dt: float | None = None,
    *,
    period: Period = None,
    device: str | torch.device | None = None,
) -> Trajectories:
    """Accept (time,), (time, dim) or (batch, time, dim) values, a list of tracks, or a container.

    A frame with a NaN is missing, and breaks its track.
    """
    data = x if isinstance(x, Trajectories) else _from_arrays(x)
    if dt is not None:
        dt = positive("dt", dt)
        if data.dt is not None and not math.isclose(dt, data.dt, rel_tol=DT_TOLERANCE):
            raise InputError(
                f"dt={dt:g} contradicts the data, whose frames are {data.dt:g} apart. Leave dt out."
            )
        data = replace(data, dt=dt)
    if period is not None:
        data = replace(data, period=checked_periods(period, data.dimensions))
    return data if device is None else placed(data, resolve_device(device))


def from_rows(
    frames: FrameSource,
    lengths: Sequence[int] | np.ndarray,
    *,
    track: np.ndarray | None = None,
    first_frame: np.ndarray | None = None,
    dt: float | None = None,
    names: Sequence[str] | None = None,
    source: dict[str, Any] | None = None,
    most: int = MAX_DIMENSIONS,
) -> Trajectories:
    """Build a container from runs of consecutive frames laid end to end in ``frames``.

    Each run is a track of its own that begins at frame 0, unless ``track`` and ``first_frame``
    say otherwise. The rows are scanned once, in chunks: NaN breaks a run and infinity is refused.
    A row may hold up to ``most`` values.
    """
    lengths = np.asarray(lengths, dtype=np.int64)
    rows, dimensions = frames.shape
    if rows == 0 or dimensions == 0:
        raise InputError("The data is empty. Pass at least one track with one coordinate.")
    if dimensions > most:
        raise InputError(
            f"The data has {dimensions} coordinates, and the limit is {most}. If time "
            "runs along the last axis, transpose it to (time, dim); otherwise choose fewer "
            "columns, or set components. For two-valued units, give layout='raster'."
        )
    run_starts = np.cumsum(lengths) - lengths
    flips = _missing_edges(frames)
    edges = distinct(np.concatenate([run_starts, flips, [rows]]))
    present = np.searchsorted(flips, edges[:-1], side="right") % 2 == 0
    starts, stops = edges[:-1][present], edges[1:][present]
    if len(starts) == 0:
        raise InputError(
            "Every frame has a missing value. Leave out the empty coordinate or, for a movie with "
            "masked pixels, pass it through torchep.read."
        )
    run = np.searchsorted(run_starts, starts, side="right") - 1
    return Trajectories(
        frames=frames,
        starts=starts,
        stops=stops,
        track=run if track is None else np.asarray(track)[run],
        first_frame=starts - run_starts[run] + (0 if first_frame is None else first_frame[run]),
        dt=None if dt is None else positive("dt", dt),
        period=(None,) * dimensions,
        names=tuple(names or (f"x{i + 1}" for i in range(dimensions))),
        device=frames.device if isinstance(frames, Tensor) else torch.device("cpu"),
        source=source or {},
    )


def _missing_edges(frames: FrameSource) -> np.ndarray:
    """The rows at which stretches of missing frames begin and end, alternately."""
    rows, dimensions = frames.shape
    device = frames.device if isinstance(frames, Tensor) else torch.device("cpu")
    size = max(piece_size(device, CHUNK_VALUES) // dimensions, 1)
    edges = [np.empty(0, np.int64)]
    for start in range(0, rows, size):
        x = read_rows(frames, start, min(start + size, rows))
        if x.sum().isfinite():
            continue
        if x.isinf().any():
            row, column = x.isinf().nonzero()[0].tolist()
            raise InputError(
                f"The data holds an infinity (row {start + row}, coordinate {column}, counted from "
                "0). Remove that frame, or set it to NaN to mark it as missing."
            )
        missing = x.isnan().any(1).cpu().numpy()
        edges.append(start + np.flatnonzero(np.diff(missing, prepend=False, append=False)))
    return np.concatenate(edges)


def _from_arrays(x: Any) -> Trajectories:
    if hasattr(x, "columns") or isinstance(x, str) or hasattr(x, "__fspath__"):
        raise InputError(
            "Pass a file or a table through torchep.read first, which tells coordinates from "
            "time, frame and track columns: estimate(torchep.read(...))."
        )
    if isinstance(x, list | tuple) and len(x) > 0 and not np.isscalar(x[0]):
        return _from_list(x)
    values = numbers(x)
    shape = tuple(values.shape)
    if not 1 <= len(shape) <= 3:
        raise InputError(
            f"The data has shape {shape}. Pass (time,), (time, dim) or (batch, time, dim), or name "
            "its layout: 'particles' or 'grid'."
        )
    batch, time, dimensions = ((1, *shape, 1), (1, *shape), shape)[len(shape) - 1]
    if dimensions > time > 0 and dimensions > batch * time // 10:
        raise InputError(
            f"The data has shape {shape}, which reads as {time} frames of {dimensions} "
            "coordinates. It looks transposed: time must come before the coordinates."
        )
    rows = values if len(shape) == 2 else values.reshape(batch * time, dimensions)
    return from_rows(rows, np.full(batch, time))


def _from_list(given: Sequence[Any]) -> Trajectories:
    # There may be millions of tracks, so one check serves all plain arrays or tensors of one type.
    alike = set(map(type, given)) in ({np.ndarray}, {Tensor})
    alike = alike and len(set(map(attrgetter("dtype"), given))) == 1
    checked = [numbers(track) for track in (given[:1] if alike else given)]
    tracks = given if alike else checked
    shapes = list(map(attrgetter("shape"), tracks))
    if 1 in map(len, shapes):
        tracks = [track[:, None] if track.ndim == 1 else track for track in tracks]
        shapes = [track.shape for track in tracks]
    if len({shape[1:] for shape in set(shapes)}) > 1 or tracks[0].ndim != 2:
        raise InputError(
            "Every track in a list needs the shape (time, dim) with the same dim, but the shapes "
            f"include {sorted(set(map(tuple, shapes)))[:4]}."
        )
    lengths = [shape[0] for shape in shapes]
    devices = {track.device for track in tracks if isinstance(track, Tensor)}
    if not devices:
        return from_rows(np.concatenate(tracks), lengths)
    if len(devices) > 1:
        raise InputError("The tracks lie on different devices. Move them all to one.")
    device = devices.pop()
    tracks = tracks if alike else [read_rows(t, 0, len(t)).to(device) for t in tracks]
    return from_rows(torch.cat(list(tracks)).detach(), lengths)


def numbers(values: Any) -> Any:
    """Return ``values`` as a tensor or an array of real numbers, or refuse them."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError("The data is complex. Pass its real and imaginary parts as columns.")
        return values.detach()
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    # A two-dimensional HDF5 data set is read a slice at a time.
    lazy = type(values).__module__.startswith("h5py.") and getattr(values, "ndim", 0) == 2
    try:
        array = values if lazy else np.asarray(values)
    except ValueError as error:
        raise InputError(f"The data is not a regular array of numbers: {error}") from error
    if array.dtype.kind not in "fiu":
        remedy = "Give layout='raster'" if array.dtype == bool else "Convert it first"
        raise InputError(f"The data must be real numbers, not {array.dtype}. {remedy}.")
    return array


def checked_periods(period: Period, dimensions: int) -> tuple[float | None, ...]:
    """A period or None for each coordinate, from that many or from one for all."""
    given: list[Any] = [period] * dimensions if np.ndim(period) == 0 else list(period)  # type: ignore[arg-type]
    if len(given) != dimensions:
        raise InputError(
            f"period has {len(given)} entries for {dimensions} coordinates. "
            "Give one for each, with None where a coordinate is not periodic."
        )
    return tuple(None if p is None or p == 0 else positive("period", p) for p in given)
