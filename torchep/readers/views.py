"""Rows of numbers that stay in their file until a slice is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchep.readers.options import AXES, GRID_AXES

BLOCK_VALUES = 2**20


def floats(values: np.ndarray) -> np.ndarray:
    """Native float32 for narrow floats, and float64 for every other number."""
    narrow = values.dtype.kind == "f" and values.dtype.itemsize <= 4
    with np.errstate(all="ignore"):
        return np.asarray(values, np.float32 if narrow else np.float64)


def blocks(rows: int, columns: int = 1) -> list[tuple[int, int]]:
    """Ranges that cover ``rows`` rows, each small enough to hold in memory."""
    size = max(BLOCK_VALUES // max(columns, 1), 1)
    return [(start, min(start + size, rows)) for start in range(0, rows, size)]


@dataclass(frozen=True)
class View:
    """A (rows, columns) source whose slices come from ``read(start, stop)``."""

    shape: tuple[int, int]
    read: Callable[[int, int], np.ndarray]

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        return self.read(start, stop) if stop > start else self.read(0, 1)[:0]


def sizes(axes: Sequence[str], shape: Sequence[int]) -> dict[str, int]:
    """The numbers of tracks, frames and coordinates. Axes of one name count together.

    A movie's channels and sites are its coordinates.
    """
    pairs = [(axis if axis in AXES else "dim", n) for axis, n in zip(axes, shape, strict=True)]
    return {name: math.prod(n for axis, n in pairs if axis == name) for name in AXES}


def flattened(array: Any, axes: Sequence[str]) -> View:
    """The tracks of an array laid end to end. In a movie's rows, channels come before space."""
    size = sizes(axes, array.shape)
    time, dim = size["time"], size["dim"]
    order = np.argsort([(*GRID_AXES, "dim").index(axis) for axis in axes], kind="stable")
    batch = [i for i, axis in enumerate(axes) if axis == "batch"]
    counts = [array.shape[i] for i in batch] or [1]

    def box(track: int, count: int, start: int, stop: int) -> np.ndarray:
        cut = [slice(start, stop) if axis == "time" else slice(None) for axis in axes]
        for i, at in zip(batch, np.unravel_index(track, counts), strict=False):
            cut[i] = slice(at, at + (count if i == batch[-1] else 1))
        return floats(array[tuple(cut)]).transpose(order).reshape(-1, dim)

    def read(start: int, stop: int) -> np.ndarray:
        parts = []
        while start < stop:
            track, frame = divmod(start, time)
            whole = 0 if frame else min((stop - start) // time, counts[-1] - track % counts[-1])
            end = time if whole else min(time, frame + stop - start)
            parts.append(box(track, max(whole, 1), frame, end))
            start += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    return View((math.prod(counts) * time, dim), read)


def mapped(source: Any, change: Callable[[np.ndarray, int], np.ndarray], width: int = 0) -> Any:
    """``change(rows, start)`` of a source: at once if it is in memory, and else slice by slice.

    ``width`` is the number of columns that result, if that changes.
    """
    if isinstance(source, np.ndarray):
        return change(source, 0)
    shape = (source.shape[0], width or source.shape[1])
    return View(shape, lambda start, stop: change(source[start:stop], start))


def joined(sources: Sequence[Any]) -> Any:
    """Several sources, one after the other."""
    if len(sources) == 1:
        return sources[0]
    if all(isinstance(source, np.ndarray) for source in sources):
        return np.concatenate(sources)
    edges = np.cumsum([0, *(source.shape[0] for source in sources)])
    dtype = np.result_type(*{source[:1].dtype for source in sources})

    def read(start: int, stop: int) -> np.ndarray:
        first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
        parts = [
            sources[i][max(start - edges[i], 0) : stop - edges[i]] for i in range(first, last + 1)
        ]
        return np.concatenate(parts, dtype=dtype)

    return View((int(edges[-1]), sources[0].shape[1]), read)


def ranges(source: Any, starts: np.ndarray, lengths: np.ndarray) -> View:
    """Some increasing ranges of a source's rows, laid end to end."""
    ends = np.cumsum(lengths)
    shifts = starts - (ends - lengths)
    window = max(BLOCK_VALUES // source.shape[1], 1)

    def read(start: int, stop: int) -> np.ndarray:
        first, last = np.searchsorted(ends, [start, stop - 1], side="right")
        if first == last:
            return source[start + shifts[first] : stop + shifts[first]]
        rows = np.arange(start, stop)
        rows += shifts[np.searchsorted(ends, rows, side="right")]
        groups = np.split(rows, np.flatnonzero(np.diff(rows // window)) + 1)
        return np.concatenate([source[g[0] : g[-1] + 1][g - g[0]] for g in groups])

    return View((int(ends[-1]), source.shape[1]), read)
