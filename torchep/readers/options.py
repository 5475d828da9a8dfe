"""The options of ``torchep.read``, shared with the command line. Importing this needs no torch."""

import codecs
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from torchep.errors import InputError, positive

AXES = ("batch", "time", "dim")
GRID_AXES = ("batch", "time", "channel", "space")
_KEY_OPTIONS = ("time_column", "frame_column", "track_column", "dwell_column")


@dataclass(frozen=True)
class ReadOptions:
    """How to read measured data, and how to prepare it.

    Args:
        dt: time between frames. Needed unless the file has a time column or states it.
        columns: the coordinates, by name or by number (from 1); for poses, body parts; for
            movies, channels. "all" takes every numeric column that has no other role.
        time_column: the column of time stamps, or "none" to ignore the one that is recognised.
        frame_column: the column of frame numbers, or "none".
        track_column: the column that tells tracks apart, or "none". Several that do so together
            are joined by commas: movie,particle.
        array: the array, group or sheet to read, in a file with several. * matches many, each
            of which becomes a track.
        axes: the order of an array's axes, such as "dim time", if it is not "batch time dim".
            batch and dim may come more than once. A movie has channel and space in place of dim.
        scale: physical length of one unit of the file: one number, or one for each coordinate.
        remove_drift: subtract the motion that simultaneous tracks have in common.
        min_likelihood: drop points whose likelihood is below this.
        time_range: keep the frames from the first time to the second, both included.
        decimal: the decimal mark of a text file, if it is ambiguous.
        encoding: the encoding of a text file, if it is not Unicode or Windows-1252.
        missing: numbers or words that mark a lost point, or "none" if repeated values are real.
        centre_tracks: move each track to its own centre, for tracks in separate traps.
        state_column: read discrete states from this column, or from the one that "auto" finds.
        species: with the layout particles, the column that tells species apart, or for an array a
            label for each particle.
        dwell_column: in a table of states, the column of dwell times, or "none" to ignore the
            durations and end times that are recognised.
        events: "entries" if each row's state begins at its time or after its waiting time, and
            "exits" if it ends then.
        headings: with the layout particles, in a plane, where each one points: the column of an
            angle in radians, the two or three of a vector, or the four of a quaternion (w first).
    """

    dt: float | None = None
    columns: tuple[str | int, ...] | None = None
    time_column: str | int | None = None
    frame_column: str | int | None = None
    track_column: str | int | None = None
    array: str | None = None
    axes: tuple[str, ...] | None = None
    scale: float | tuple[float, ...] | None = None
    remove_drift: bool = False
    min_likelihood: float | None = None
    time_range: tuple[float, float] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: tuple[float | str, ...] | None = None
    centre_tracks: bool = False
    state_column: str | int | None = None
    species: tuple[str | int, ...] | None = None
    dwell_column: str | int | None = None
    events: Literal["entries", "exits"] | None = None
    headings: tuple[str | int, ...] | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            self._set("dt", positive("dt", self.dt))
        for name in ("columns", "species", "headings"):
            if getattr(self, name) is not None:
                self._set(name, tuple(_label(name, c) for c in _several(getattr(self, name))))
                if not getattr(self, name):
                    raise InputError(f"{name} is empty. Name at least one column, or leave it out.")
        if isinstance(self.track_column, list | tuple):
            names = (str(_label("track_column", c)) for c in self.track_column)
            self._set("track_column", ",".join(names))
        for name in (*_KEY_OPTIONS, "state_column", "array"):
            if getattr(self, name) is not None:
                self._set(name, _label(name, getattr(self, name)))
        if self.array is not None:
            self._set("array", str(self.array))
        if self.axes is not None:
            axes = " ".join(map(str, _several(self.axes))).replace(",", " ").split()
            if axes.count("time") != 1 or not set(axes) <= {*AXES, *GRID_AXES}:
                raise InputError(
                    "axes must list time once, and batch and dim if the array has them, in the "
                    f"array's order (for a movie, channel and space); not {self.axes!r}."
                )
            self._set("axes", tuple(axes))
        for name in ("remove_drift", "centre_tracks"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        if self.missing is not None:
            self._set("missing", tuple(map(_mark, _several(self.missing))))
        if self.scale is not None:
            scale = tuple(positive("scale", s) for s in _several(self.scale))
            self._set("scale", scale[0] if len(scale) == 1 else scale)
        if self.min_likelihood is not None:
            if not (_is_real(self.min_likelihood) and 0 <= self.min_likelihood <= 1):
                raise InputError(
                    f"min_likelihood must be a number from 0 to 1, not {self.min_likelihood!r}."
                )
            self._set("min_likelihood", float(self.min_likelihood))
        if self.time_range is not None:
            ends = _several(self.time_range)
            if not (len(ends) == 2 and all(map(_is_real, ends)) and ends[0] < ends[1]):
                raise InputError(
                    f"time_range must be a start and a later end, not {self.time_range!r}."
                )
            self._set("time_range", (float(ends[0]), float(ends[1])))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.events not in (None, "entries", "exits"):
            raise InputError(f"events must be 'entries' or 'exits', not {self.events!r}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Use a name such as utf-8 or shift_jis."
                ) from None

    @property
    def _all_columns(self) -> bool:
        return self.columns == ("all",)

    @property
    def _named_columns(self) -> tuple[str | int, ...]:
        return () if self._all_columns else self.columns or ()

    @property
    def _key_columns(self) -> set[str]:
        """The names that were given for the time, frame, track, dwell time and headings."""
        keys = [str(key) for name in _KEY_OPTIONS if (key := getattr(self, name)) is not None]
        keys += map(str, self.headings or ())
        return {name for key in keys for name in (key, *key.split(","))}

    @property
    def _keeps_marks(self) -> bool:
        """Whether ``missing`` says that the values it does not name are real."""
        return any(switched_off(str(mark)) for mark in self.missing or ())

    @property
    def _lost_numbers(self) -> list[float]:
        return [mark for mark in self.missing or () if isinstance(mark, float)]

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


class GridOptions(ReadOptions):
    """The same options, where a grid was asked for."""


class RasterOptions(ReadOptions):
    """The same options, where a raster was asked for."""


def reads_grid(options: ReadOptions) -> bool:
    """Whether an array's frames are images."""
    return isinstance(options, GridOptions) or bool({"channel", "space"} & set(options.axes or ()))


class ParticleOptions(ReadOptions):
    """The same options, where particles were asked for."""


def switched_off(column: str | int | None) -> bool:
    return isinstance(column, str) and column.lower() == "none"


def _several(value: Any) -> tuple[Any, ...]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def _mark(value: object) -> float | str:
    if not (isinstance(value, str) or _is_real(value)):
        raise InputError(f"missing takes numbers and words, not {value!r}.")
    try:
        number = float(value)  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        number = math.nan
    return number if math.isfinite(number) else str(value).strip()


def _label(name: str, value: object) -> str | int:
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    raise InputError(f"{name} takes names or numbers counted from 1, not {value!r}.")
