"""Where particles point: from an array, or from columns of angles, vectors or quaternions."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchep.data.conversion import numbers
from torchep.data.trajectories import read_rows
from torchep.errors import InputError
from torchep.readers.guards import check_loaded
from torchep.readers.lost import is_mark
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table
from torchep.readers.timeline import Timeline

# A vector lies in the plane if its z is below this share of its length, which is 6°.
_MOST_TILT = 0.1


def attach_headings(
    sources: list[tuple[str, Any]], headings: Any, options: ReadOptions, single: bool
) -> tuple[list[tuple[str, Any]], ReadOptions]:
    """Put the names of ``headings`` into the options. Arrays of them become a last column first.

    Unless the source is a ``single`` array, there is one for each of its arrays.
    """
    listed = headings if isinstance(headings, list | tuple) else [headings]
    if all(isinstance(name, str | int | np.integer) for name in listed):
        return sources, replace(options, headings=headings)
    [(label, arrays), *_], given = sources, [headings] if single else listed
    if not isinstance(arrays, dict) or len(given) != len(arrays):
        raise InputError(
            "Give one array of headings for each array of positions. For a table or a file, give "
            "the name of their column."
        )
    axis, joined = options.axes.index("dim") if options.axes and "dim" in options.axes else -1, {}
    for (name, x), angles in zip(arrays.items(), map(numbers, given), strict=True):
        if x.ndim < 3 or tuple(angles.shape) != (shape := np.moveaxis(x, axis, 0).shape[1:]):
            raise InputError(
                f"The headings have the shape {tuple(angles.shape)}, and the positions {x.shape}. "
                "For (..., time, particle, 2) positions, give (..., time, particle) angles in "
                "radians. Of vectors, numpy.arctan2(y, x) gives those."
            )
        angles = read_rows(angles, 0, shape[0]).numpy(force=True)
        joined[name] = np.concatenate([x, np.expand_dims(angles, axis)], axis)
    return [(label, joined)], replace(options, headings=(joined[name].shape[axis],))


def heading_columns(table: Table, options: ReadOptions) -> list[int]:
    """Return the columns of the headings, and keep them from being taken for coordinates."""
    if options.headings is None:
        return []
    if table.poses or len(options.headings) > 4:
        raise InputError(
            "--headings takes a table's column of angles, the two or three of a vector, or the "
            "four of a quaternion. A table of poses has none: pass arrays to torchep.read."
        )
    columns = [table.find(name, "headings") for name in options.headings]
    # Like the parts of a date, they are taken, and so are neither coordinates nor unused.
    table.kinds |= dict.fromkeys(columns, "date")
    return columns


def with_headings(
    frames: Any, table: Table, timeline: Timeline, columns: list[int], options: ReadOptions
) -> np.ndarray:
    """Add the angles in ``columns`` to the (rows, dim) ``frames``. A row that lacks one is lost."""
    if set(columns) & {*timeline.roles.coordinates, *timeline.roles.keys}:
        raise InputError(
            "A column of --headings was also read as a coordinate, a clock or a track. Name "
            "another, or name only x and y in --columns."
        )
    if table.units[columns[0]].casefold().startswith(("deg", "°")):
        raise InputError(f"The headings in {table.title(columns[0])} are in degrees. Give radians.")
    check_loaded(8 * table.rows * (frames.shape[1] + len(columns)), "Reading the headings")
    values = table.numbers(columns, 0, table.rows)
    lost = np.isinf(values).any(1)
    # A mark that could be an angle counts only in the positions.
    for mark in (mark for mark in options._lost_numbers if abs(mark) > 2 * np.pi):
        lost |= is_mark(values, mark).any(1)
    angles = angles_of(np.where(lost[:, None], np.nan, values))
    if np.isnan(angles).all():
        raise InputError(f"There is no heading in {table.title(columns[0])}. Check --headings.")
    x = np.c_[frames[:], angles if timeline.order is None else angles[timeline.order]]
    return np.where(np.isnan(x).any(1, keepdims=True), np.nan, x)


def angles_of(values: np.ndarray) -> np.ndarray:
    """Return the angle from the x axis, for (rows, n) angles, vectors or quaternions.

    A quaternion (w, i, j, k) turns the x axis into the heading, as in LAMMPS and HOOMD.
    """
    if values.shape[1] == 1:
        return values[:, 0]
    if values.shape[1] == 4:
        w, i, j, k = values.T
        values = np.c_[w * w + i * i - j * j - k * k, 2 * (i * j + w * k), 2 * (i * k - w * j)]
    lengths = np.linalg.norm(values, axis=1)
    if (np.abs(values[:, 2:]) > _MOST_TILT * lengths[:, None]).any():
        raise InputError(
            "The headings point out of the x-y plane, and only those in a plane are read. Check "
            "the order of their columns (w first in a quaternion), or leave out --headings."
        )
    return np.where(lengths > 0, np.arctan2(values[:, 1], values[:, 0]), np.nan)
