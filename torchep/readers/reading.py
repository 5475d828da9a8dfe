"""``read``: from files, DataFrames or arrays to checked trajectories."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from torchep.data.raster import as_raster
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.options import Layout
from torchep.readers.arrays import array_table
from torchep.readers.combine import combine
from torchep.readers.files import is_hdf5, open_tables
from torchep.readers.formats.hdf5_trial import try_hdf5
from torchep.readers.guards import about
from torchep.readers.headings import attach_headings
from torchep.readers.options import GridOptions, ParticleOptions, RasterOptions, ReadOptions
from torchep.readers.parts import Part, joined_parts
from torchep.readers.raster import read_raster, with_all_units
from torchep.readers.recordings import read_table
from torchep.readers.states import plainly_states
from torchep.readers.table import Table

_OPTIONS = {
    None: ReadOptions,
    "grid": GridOptions,
    "particles": ParticleOptions,
    "raster": RasterOptions,
}


def read(
    source: Any,
    *,
    dt: float | None = None,
    columns: Sequence[str | int] | None = None,
    time_column: str | int | None = None,
    frame_column: str | int | None = None,
    track_column: str | int | Sequence[str | int] | None = None,
    array: str | None = None,
    axes: Sequence[str] | None = None,
    scale: float | Sequence[float] | None = None,
    remove_drift: bool = False,
    min_likelihood: float | None = None,
    time_range: tuple[float, float] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    centre_tracks: bool = False,
    state_column: str | int | None = None,
    layout: Layout | None = None,
    species: str | int | Sequence[str | int] | None = None,
    dwell_column: str | int | None = None,
    events: Literal["entries", "exits"] | None = None,
    headings: Any = None,
) -> Trajectories:
    """Read tracks from a file, a pandas DataFrame or an array, or from a list of them.

    The format is recognised from the content: tables of text from trackers and simulations, .npy,
    .npz, .pt, MATLAB, HDF5, Parquet, xlsx, TDMS, TIFF and others that docs/reading.md lists. The
    reading is checked against the motion. The result's ``source`` says what was read and dropped.

    Args:
        source: what to read. Tracks from different files stay apart.
        dt: time between frames. Needed unless the file has a time column or states it.
        columns: the coordinates, by name or by number (from 1); for poses, body parts; for
            movies, channels. "all" takes every numeric column that has no other role.
        time_column: the column of time stamps, or "none" to ignore the one that is recognised.
        frame_column: the column of frame numbers, or "none".
        track_column: the column or columns that tell tracks apart, or "none".
        array: the array, group or sheet to read; * matches many, each of which becomes a track.
        axes: the order of an array's axes, such as ("dim", "time").
        scale: physical length of one unit of the file: one number, or one for each coordinate.
        remove_drift: subtract the motion that simultaneous tracks have in common.
        min_likelihood: drop points whose likelihood is below this.
        time_range: keep the frames from the first time to the second, both included.
        decimal: the decimal mark of a text file, if it is ambiguous.
        encoding: the encoding of a text file, if it is not Unicode or Windows-1252.
        missing: numbers or words that mark a lost point, or "none" if repeated values are real.
        centre_tracks: move each track to its own centre, for tracks in separate traps.
        state_column: read discrete states from this column, or from the one that "auto" finds.
        layout: "grid" reads an array as a movie. A TIFF stack is one without being asked.
            "particles" reads tracks that share a clock as frames of particles. "raster" reads
            two-valued units, or puts a table of spikes into bins of the width ``dt``.
        species: the column that tells species apart, or for an array a label for each particle.
        dwell_column: in a table of states, the column of dwell times, or "none" to ignore the
            durations and end times that are recognised.
        events: "entries" if each row's state begins at its time or after its waiting time, and
            "exits" if it ends then.
        headings: where particles in a plane point. For an array, (..., time, particle) angles in
            radians. Otherwise the column of those, the two or three of a vector, or the four of a
            quaternion (w first).

    Raises:
        InputError: the data is damaged or ambiguous. The message names the option that settles it.

    Example:
        >>> import pathlib, tempfile
        >>> import torchep
        >>> rows = ["time,x,y", "0.0,1.0,2.0", "0.1,1.2,2.1", "0.2,1.1,2.3"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "bead.csv")
        ...     _ = path.write_text("\\n".join(rows))
        ...     data = torchep.read(path)
        >>> data.tracks, data.steps, data.names, data.dt
        (1, 2, ('x', 'y'), 0.1)
    """
    given = {name: value for name, value in locals().items() if name not in ("source", "layout")}
    if not isinstance(layout, str | None) or layout not in _OPTIONS:
        raise InputError(f"Unknown layout {layout!r}. Choose from particles, grid, raster.")
    for name in ("species", "headings"):
        if given[name] is not None and layout != "particles":
            raise InputError(f"--{name} needs --layout particles (layout= in Python).")
    if state_column is None and (dwell_column is not None or events is not None):
        given["state_column"] = "auto"
    if given["state_column"] is not None and layout is not None:
        raise InputError("States have no layout. Leave out --layout or --state_column.")
    del given["headings"]  # These may be arrays, which join the source below.
    options = _OPTIONS[layout](**given)
    single = isinstance(source, str | bytes) or hasattr(source, "shape") or hasattr(source, "read")
    items = [source] if single or not isinstance(source, Iterable) else list(source)
    sources = _sources(items)
    if headings is not None:
        sources, options = attach_headings(sources, headings, options, single)
    try_hdf5({label: item for label, item in sources if isinstance(item, Path) and is_hdf5(item)})
    try:
        data = _read_all(sources, options)
    except InputError:
        # Only what cannot be read as positions is taken for states without being asked.
        options, plain = replace(options, state_column="auto"), False
        if given["state_column"] is None and layout is None:
            with suppress(InputError):
                plain = all(plainly_states(table) for _, table in _tables(sources, options))
        if not plain:
            raise
    else:
        devices = {item.device for item in items if isinstance(item, torch.Tensor)}
        on_device = len(devices) == 1 and options.state_column is None
        return replace(data, device=devices.pop()) if on_device else data
    return _read_all(sources, options)


def _read_all(sources: list[tuple[str, Any]], options: ReadOptions) -> Trajectories:
    labels, readings, raster = [], [], isinstance(options, RasterOptions)
    positions = type(options) is ReadOptions and options.state_column is None
    for label, table in _tables(sources, options):
        with about(label), np.errstate(all="ignore"):
            if positions and options.columns is None and plainly_states(table, named=True):
                raise InputError("This holds states. Give --state_column auto, or --columns.")
            readings.append((read_raster if raster else read_table)(table, options))
        labels.append(label)
    files = [label for label, item in sources if isinstance(item, Path)]
    data = combine(labels, with_all_units(readings), files, len(set(labels)) > 1, options)
    return as_raster(data, None) if raster else data


def _tables(sources: list[tuple[str, Any]], options: ReadOptions) -> Iterator[tuple[str, Table]]:
    """Yield each table with the name of its source. Files that are parts of one come last."""
    parts: list[Part] = []
    for label, item in sources:
        with about(label), np.errstate(all="ignore"):
            found = _open(item, options)
        parts += [replace(p, label=label, path=item) for p in found if isinstance(p, Part)]
        yield from ((label, table) for table in found if isinstance(table, Table))
    yield from joined_parts(parts, options)


def _is_dataframe(item: Any) -> bool:
    return "pandas" in sys.modules and isinstance(item, sys.modules["pandas"].DataFrame)


def _sources(items: list[Any]) -> list[tuple[str, Any]]:
    if not items:
        raise InputError("There is nothing to read. Name at least one file.")
    if all(isinstance(item, np.ndarray | torch.Tensor) for item in items):
        return [("array", {str(i) * (len(items) > 1): _on_host(a) for i, a in enumerate(items)})]
    found: list[tuple[str, Any]] = []
    seen: set[str] = set()
    for i, item in enumerate(items):
        if _is_dataframe(item):
            found.append((f"DataFrame {i + 1}" if len(items) > 1 else "DataFrame", item))
        elif isinstance(item, str | os.PathLike) and "\0" not in (name := os.fsdecode(item)):
            path = Path(os.path.expanduser(name))
            if (real := os.path.realpath(path)) in seen:
                raise InputError(f"{name} is named twice, and would count twice. Name it once.")
            seen.add(real)
            found.append((name, path))
        else:
            raise InputError(
                "read takes file names and pandas DataFrames, or else only arrays and tensors; "
                f"not {type(item).__name__}."
            )
    return found


def _on_host(array: Any) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(np.float64), np.nan)
    if isinstance(array, torch.Tensor):
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)
    return array


def _open(item: Any, options: ReadOptions) -> Sequence[Table | Part]:
    if isinstance(item, Path):
        return open_tables(item, options)
    if isinstance(item, dict):
        return [array_table(item, "array", options)]
    from torchep.readers.cells import from_dataframe

    if isinstance(options, RasterOptions):
        item = item.astype(dict.fromkeys(item.select_dtypes("bool").columns, "float32"))
    return [from_dataframe(item)]
