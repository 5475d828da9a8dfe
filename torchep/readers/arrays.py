"""Choosing among the named arrays of a binary file, and viewing the choice as a table.

Arrays whose paths differ only in a number, such as 0/x and 1/x, are one series, "*/x", with a
part for each track.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.alignment import common_rows
from torchep.readers.axes import axes_of, is_vector, track_lengths, vector_axes
from torchep.readers.guards import counted, excerpt, listing
from torchep.readers.movies import array_movie
from torchep.readers.names import (
    BOOKKEEPING,
    SPATIAL,
    kind_of,
    leaf,
    lookup,
    natural,
    span_kind,
    stem,
)
from torchep.readers.options import (
    AXES,
    ParticleOptions,
    RasterOptions,
    ReadOptions,
    reads_grid,
    switched_off,
)
from torchep.readers.stated import Stated, stated_by, states_dt
from torchep.readers.table import Table
from torchep.readers.views import BLOCK_VALUES, flattened, joined, ranges

_TRACK = re.compile(r"(track|traj|trajectory|trial|run|particle|worm)?[ _-]?\d+", re.IGNORECASE)
# Beside longer arrays, those with fewer values than this are parameters.
_FEW_VALUES = 16
_PARTICLE_AXES = {3: ("time", "batch", "dim"), 4: ("batch", "time", "batch", "dim")}

Series = dict[str, list[Any]]


class ArrayTable(Table):
    """Sources with the same rows, side by side."""

    def __init__(self, headings: list[str], sources: list[Any], lengths: Any, format: str) -> None:
        super().__init__(headings, lengths, format)
        self.sources = sources
        self.homes = [(i, j) for i, s in enumerate(sources) for j in range(s.shape[1])]

    def numbers(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        homes = [self.homes[column] for column in columns]
        used = {i: self.sources[i] for i, _ in homes}
        if len(used) == 1 and [j for _, j in homes] == list(range(used[homes[0][0]].shape[1])):
            return used[homes[0][0]][start:stop]
        size = max(BLOCK_VALUES // sum(source.shape[1] for source in used.values()), 1)
        parts = []
        for at in range(start, stop, size):
            rows = {i: source[at : min(at + size, stop)] for i, source in used.items()}
            parts.append(np.column_stack([rows[i][:, j] for i, j in homes]))
        return np.concatenate(parts)


def named_by(pattern: str, path: str) -> str | None:
    """The start of ``path`` that ``pattern`` names: the array itself, or a group that holds it."""
    parts, wanted = path.split("/"), pattern.strip("/").split("/")
    fits = len(wanted) <= len(parts) and all(
        part == want or fnmatchcase(part.casefold(), want.casefold())
        for part, want in zip(parts, wanted, strict=False)
    )
    return path if pattern == path else "/".join(parts[: len(wanted)]) if fits else None


def array_table(
    arrays: dict[str, Any],
    format: str,
    options: ReadOptions,
    starts: dict[str, float] | None = None,
) -> Table:
    """Return the chosen arrays side by side. Channels with ``starts``, in seconds, are aligned."""
    arrays = _numeric(arrays, "fiub" if isinstance(options, RasterOptions) else "fiu")
    patterns = [options.array or "", *(str(c) for c in options._named_columns if "*" in str(c))]
    every, origins = _series({k: a for k, a in arrays.items() if _size(a) > 1}, patterns)
    if not every:
        raise InputError(
            "The file holds no array of real numbers. Save the coordinates as a numeric array; "
            "split complex numbers into two columns."
        )
    if reads_grid(options):
        return _movie(arrays, every, origins, format, options)
    picks, by_name = _choose(every, options)
    given, particles = options.axes, isinstance(options, ParticleOptions)
    if particles and given is None and len(picks) == 1:
        given = _PARTICLE_AXES.get(len(every[picks[0]][0].shape))
    axes = [axes_of(name, every[name], given, len(picks) > 1) for name in picks]
    lengths = track_lengths(every[picks[0]], axes[0])
    paths = [path for name in picks for path in origins[name]]
    headings, sources, notes, skips = [], [], [], {}
    timed = starts and len(paths) == len(picks) > 1 and set(paths) <= starts.keys()
    if starts and timed and not any(axes) and not switched_off(options.time_column):
        clocked = options.time_column is not None or "time" in map(kind_of, map(leaf, every))
        step = next((s.step for s in stated_beside(arrays, paths, not clocked)), options.dt)
        rows = np.array([_size(arrays[path]) for path in paths])
        late, shared = common_rows(picks, np.array([starts[p] for p in paths]), rows, step)
        if lost := int(rows.max() - shared):
            skips, lengths = dict(zip(picks, late[:, None], strict=True)), np.array([shared])
            notes.append(f"Aligned the channels' starts, and dropped {counted(lost, 'sample')}.")
    for name, order in zip(picks, axes, strict=True):
        groups = [[_group(path) for path in origins[n]] for n in (picks[0], name)]
        apart = len(groups[0]) > 1 and groups[0] != groups[1] and _group(name) == _group(picks[0])
        if apart or not (skips or np.array_equal(track_lengths(every[name], order), lengths)):
            raise InputError(
                f"{_describe(every, picks[0])} and {_describe(every, name)} do not match, so "
                "they are not coordinates of one recording. Choose others with --columns."
            )
        source = _source(every[name], order)
        sources.append(ranges(source, skips[name], lengths) if skips else source)
        width, last = sources[-1].shape[1], leaf(name)
        if width == 1:
            headings.append(last if kind_of(last) not in BOOKKEEPING or by_name else "")
        else:
            headings += [f"{last}{i + 1}" if len(picks) > 1 else "" for i in range(width)]
    coordinates = len(headings)
    keys = _keys(every, picks, lengths, replace(options, axes=given))
    table = ArrayTable([*headings, *map(leaf, keys)], [*sources, *keys.values()], lengths, format)
    if by_name:
        # Naming one matrix does not ask for the clock among its columns.
        table.chosen = [] if len(picks) == 1 < coordinates else list(range(coordinates))
    if particles and "batch" in (axes[0] or ()):
        table.together = _together(every[picks[0]], axes[0] or ())
    table.array = listing(picks) or None
    clocked = options.time_column is not None or "time" in map(kind_of, table.headings)
    table.stated, table.notes = stated_beside(arrays, paths, strict=not clocked), notes
    if unused := [name for name in every if name not in picks and name not in keys]:
        table.notes.append(f"Did not use {counted(len(unused), 'array')}: {listing(unused, 8)}.")
    return table


def _movie(
    arrays: dict[str, Any],
    every: Series,
    origins: dict[str, list[str]],
    format: str,
    options: ReadOptions,
) -> Table:
    images = {name: parts for name, parts in every.items() if not is_vector(parts[0])}
    picks, _ = _choose(images or every, replace(options, columns=None))
    if len(picks) > 1:
        raise InputError(f"Choose the movie with --array, from {listing(picks)}.")
    movie = array_movie(every[picks[0]], format, options)
    movie.array, movie.stated = picks[0] or None, stated_beside(arrays, origins[picks[0]], True)
    return movie


def _together(parts: list[Any], axes: tuple[str, ...]) -> np.ndarray:
    """Number each track's recording. The last batch axis counts the particles of one."""
    counts = [[n for a, n in zip(axes, part.shape, strict=True) if a == "batch"] for part in parts]
    sizes = np.repeat([c[-1] for c in counts], [math.prod(c[:-1]) for c in counts])
    return np.repeat(np.arange(len(sizes)), sizes)


def _size(array: Any) -> int:
    return math.prod(array.shape)


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _numeric(arrays: dict[str, Any], kinds: str) -> dict[str, Any]:
    """Arrays of these ``kinds`` of number, with each field of a record array on its own."""
    fields = {}
    for name, array in arrays.items():
        for field in (array.dtype.names or [None]) if isinstance(array, np.ndarray) else [None]:
            path = name if field is None else f"{name}/{field}".lstrip("/")
            fields[path] = array if field is None else array[field]
    return {name: array for name, array in fields.items() if array.dtype.kind in kinds}


def _series(arrays: dict[str, Any], patterns: list[str]) -> tuple[Series, dict[str, list[str]]]:
    """Each series' parts, and their paths."""
    origins: dict[str, list[str]] = {}
    for path in sorted(arrays, key=natural):
        starts = ((p, named_by(p, path)) for p in patterns if p)
        pattern, start = next((found for found in starts if found[1]), ("", ""))
        rest = path.removeprefix(start or "").split("/")
        parts = ["*" if _TRACK.fullmatch(part) else part for part in rest]
        name = pattern.strip("/") + "/".join(parts)
        origins.setdefault(name, []).append(path)
    # A series of one is known by its own path, unless the user's pattern named it.
    origins = {
        paths[0]
        if len(paths) == 1 and not any(_within(p, name) for p in patterns if p)
        else name: paths
        for name, paths in origins.items()
    }
    return {name: [arrays[p] for p in paths] for name, paths in origins.items()}, origins


def _within(pattern: str | None, name: str) -> bool:
    return pattern is not None and f"{name}/".startswith(pattern.strip("/") + "/")


def _describe(series: Series, name: str) -> str:
    parts = series[name]
    shape = "×".join(map(str, parts[0].shape))
    several = f"{len(parts)} arrays, the first " if len(parts) > 1 else ""
    return f"{excerpt(name) or 'the array'} ({several}{shape})"


def _keeps_books(name: str, parts: list[Any]) -> bool:
    kind = kind_of(leaf(name))
    # A matrix called "trajectory" is the data itself.
    return kind in BOOKKEEPING and (kind not in ("track", "label") or is_vector(parts[0]))


def _key_names(every: Series, options: ReadOptions) -> set[str]:
    """Return the names that were given for keys and, if states are read, those that time events."""
    spans = {leaf(n) for n in every if options.state_column is not None and span_kind(leaf(n))}
    return options._key_columns | spans


def _choose(every: Series, options: ReadOptions) -> tuple[list[str], bool]:
    """The series that hold the coordinates, and whether --columns named them."""
    names = list(every)
    if options.array is not None:
        names = [n for n in every if _within(options.array, n)] or lookup(options.array, names)
    problem = f"--array: there is no array {options.array!r}."
    if options.state_column not in (None, "auto") and not options.columns:
        names = lookup(str(options.state_column), names)[:1] or names
    found = {column: lookup(column, names) for column in options._named_columns}
    unclear = [column for column, matches in found.items() if len(matches) != 1]
    if found and not unclear:
        return [found[column][0] for column in options._named_columns], True
    keys = _key_names(every, options)
    candidates = [n for n in names if not _keeps_books(n, every[n]) and leaf(n) not in keys]
    candidates = candidates or names
    candidates = [n for n in candidates if sum(map(_size, every[n])) >= _FEW_VALUES] or candidates
    if len(candidates) == 1 or (candidates and options._all_columns):
        return candidates, False
    if names and unclear:
        count = "several arrays are" if found[unclear[0]] else "no array is"
        problem = f"--columns: {count} called {unclear[0]!r}."
    elif names:
        problem = "The file holds several arrays that could be the coordinates."
        kinds = {n: str(kind_of(leaf(n))) for n in candidates}
        spatial = sorted((n for n in candidates if kinds[n] in SPATIAL), key=kinds.__getitem__)
        if [kinds[n] for n in spatial] not in (["x", "y"], ["x", "y", "z"]):
            spatial = candidates if {stem(leaf(n)) for n in candidates} == {"x"} else []
        if len(set(map(_group, spatial))) == 1:
            return spatial, False
    shown = [_describe(every, name) for name in names or every]
    raise InputError(
        f"{problem} Name one array for each coordinate with --columns (columns=), or one that "
        "holds them all with --array (array=), where * reads several as tracks. --columns all "
        "takes every one. The arrays are "
        f"{', '.join(shown[:60])}{' and more' * (len(shown) > 60)}."
    )


def _source(parts: list[Any], axes: tuple[str, ...] | None) -> Any:
    views = [flattened(part, axes or vector_axes(part)) for part in parts]
    small = len(parts) > 1 and sum(map(_size, parts)) <= 16 * BLOCK_VALUES
    return joined([view[:] for view in views] if small else views)


def _keys(
    every: Series, picks: list[str], lengths: np.ndarray, options: ReadOptions
) -> dict[str, Any]:
    """Sources for the times, frames, tracks and likelihoods that are stored beside ``picks``."""
    others = [name for name in every if name not in picks]
    wanted = {name for word in _key_names(every, options) for name in lookup(word, others)}
    home = _group(picks[0])
    keys = {}
    for name in others:
        group, parts, kind = _group(name), every[name], kind_of(leaf(name))
        if name not in wanted and (kind not in BOOKKEEPING or group not in (home, "")):
            continue
        vectors = all(is_vector(part) and len(part.shape) <= 3 for part in parts)
        layout = tuple(axis for axis in options.axes or AXES if axis != "dim")
        axes = None if vectors else layout
        if vectors or all(len(part.shape) == len(layout) for part in parts):
            own = track_lengths(parts, axes)
            if np.array_equal(own, lengths):
                keys[name] = _source(parts, axes)
            elif len(own) == 1 and vectors and (lengths == own[0]).all():
                shared = np.broadcast_to(_source(parts, None)[:].T, (len(lengths), own[0]))
                keys[name] = flattened(shared, ("batch", "time"))
        misfit = name not in keys and kind in ("time", "frame") and group == home and vectors
        if misfit and not switched_off(getattr(options, f"{kind}_column")):
            raise InputError(
                f"{_describe(every, name)} does not match {_describe(every, picks[0])} in length. "
                f"Check the order of the axes (--axes), or ignore it with --{kind}_column none."
            )
    return keys


def stated_beside(arrays: dict[str, Any], paths: list[str], strict: bool = False) -> list[Stated]:
    """The time steps given by single numbers on, beside or above the chosen arrays.

    If ``strict``, one name may not give different steps in different places.
    """
    homes = {"/".join(p.split("/")[:n]) for p in paths for n in range(p.count("/") + 2)}
    stated: list[Stated] = []
    first: dict[str, Stated] = {}
    for name, array in arrays.items():
        group, _, last = name.rpartition("/")
        if _size(array) == 1 and group in homes and states_dt(last):
            value = np.asarray(array[(...,)]).ravel()[0]
            for found in stated_by(last, value, origin=f"'{excerpt(name)}'"):
                other = first.setdefault(last, found)
                if strict and not math.isclose(found.step, other.step, rel_tol=1e-3):
                    raise InputError(
                        f"The file states different time steps, in {other.origin} and "
                        f"{found.origin}. Choose tracks of one frame rate with --array, or "
                        "overrule them with --time_column none and --dt."
                    )
                stated.append(found)
    return stated
