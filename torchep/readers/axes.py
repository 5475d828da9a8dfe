"""What the axes of an array mean: tracks ("batch"), frames ("time") and coordinates ("dim")."""

import math
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import excerpt
from torchep.readers.names import SPATIAL, kind_of, leaf
from torchep.readers.options import AXES
from torchep.readers.table import check_size
from torchep.readers.views import sizes


def is_vector(array: Any) -> bool:
    return max(array.shape) == math.prod(array.shape)


def axes_of(
    name: str, parts: list[Any], given: tuple[str, ...] | None, several: bool
) -> tuple[str, ...] | None:
    """What each axis of a series' parts means; None if they are vectors."""
    first = max(parts, key=lambda part: math.prod(part.shape))
    shape, label = first.shape, f"The array '{excerpt(name)}'" if name else "The array"
    # An array such as (1, 1, time) is no mere vector, nor is one whose axes the user has named.
    has_axes = len(shape) > 2 if given is None else len(shape) == len(given) > 1
    if all(map(is_vector, parts)) and not has_axes:
        return None
    if len(shape) != len(given or shape[:3]):
        raise InputError(
            f"{label} has shape {shape}"
            + (f", but --axes names {len(given)} axes." if given else ".")
            + " Say for each axis whether it counts tracks (batch), frames (time) or coordinates "
            f"(dim), such as --axes {' '.join(_likely_axes(shape))}. For a movie, give "
            "--layout grid; for particles that interact, --layout particles."
        )
    axes = given or (AXES[1:] if len(shape) == 2 else AXES)
    size = sizes(axes, shape)
    if given is None:
        if several and kind_of(leaf(name)) in SPATIAL and len(shape) == 2:
            raise InputError(
                f"{label} has shape {shape}, so it holds one coordinate of several tracks. Say "
                "which axis is time: --axes time batch, or --axes batch time."
            )
        frames = size["batch"] * size["time"]
        wide = size["dim"] > size["time"] and size["dim"] > frames // 10
        if wide or (len(shape) == 3 and size["time"] == 1) or smoother_across(first):
            example = " ".join(_likely_axes(shape, smoother_across(first)))
            raise InputError(
                f"{label} has shape {shape}, which reads as ({', '.join(axes)}), but it looks "
                f"transposed. State the order of its axes (axes=), such as --axes {example}."
            )
    for part in parts:
        if len(part.shape) != len(axes) or sizes(axes, part.shape)["dim"] != size["dim"]:
            raise InputError(
                f"The arrays '{excerpt(name)}' have the shapes {shape} and {part.shape}, so they "
                "are not tracks of the same coordinates. Choose among them with --array."
            )
    return axes


def _likely_axes(shape: tuple[int, ...], time_first: bool = False) -> list[str]:
    """A guess for messages: the longest axis is time, and the shortest of the others is space."""
    time = 0 if time_first else int(np.argmax(shape))
    others = [i for i in range(len(shape)) if i != time]
    dim = min(reversed(others), key=lambda i: (shape[i] == 1, shape[i]), default=None)
    return ["time" if i == time else "dim" if i == dim else "batch" for i in range(len(shape))]


def smoother_across(array: Any, share: float = 0.3) -> bool:
    """Whether values change far less from track to track than from frame to frame."""
    if len(array.shape) < 3 or array.shape[0] < 32 or array.shape[1] < 2:
        return False
    corner = np.asarray(array[:256, :64, :16], np.float64)
    across, along = (np.abs(np.diff(corner, axis=a)) for a in (0, 1))
    across, along = (np.nansum(d, (0, 1)) / np.isfinite(d).sum((0, 1)) for d in (across, along))
    return bool(((across > 0) & (across < share * along)).mean() > 0.5)


def vector_axes(array: Any) -> tuple[str, ...]:
    axes = ["batch", "dim"][: len(array.shape) - 1]
    axes.insert(int(np.argmax(array.shape)), "time")
    return tuple(axes)


def track_lengths(parts: list[Any], axes: tuple[str, ...] | None) -> np.ndarray:
    found = [sizes(axes or vector_axes(part), part.shape) for part in parts]
    tracks = [size["batch"] for size in found]
    check_size(sum(tracks), sum(size["batch"] * size["time"] for size in found), found[0]["dim"])
    return np.repeat([size["time"] for size in found], tracks)
