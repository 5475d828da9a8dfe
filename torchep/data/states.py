"""Sequences of discrete states, and turning what a caller passes into them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchep.data.conversion import Period, as_trajectories, from_rows
from torchep.data.layouts import Arranged, as_arranged
from torchep.data.raster import as_raster, two_valued
from torchep.data.trajectories import Trajectories, counting
from torchep.devices import resolve_device
from torchep.errors import InputError
from torchep.limits import MAX_STATES

# Fractions are the levels of states only if each occurs this often on average.
_LEAST_REPEATS = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class States(Trajectories):
    """Trajectories whose one coordinate numbers a state. They are held in the host's memory.

    Attributes:
        labels: the name of each state.
        waits: for events, the (rows,) time from each row to the next, in units of ``dt``, which is
            then the mean wait. None for evenly spaced frames.
    """

    kind = "states"
    labels: tuple[str, ...]
    waits: np.ndarray | None = None


def as_data(
    x: Any, dt: float | None, discrete: bool, *, period: Period, device: Any, layout: Any = None
) -> Trajectories:
    """Convert ``x`` to states if it is text or if they are asked for, and else to positions."""
    units = isinstance(x, Trajectories) and (x.kind == "raster" or (discrete and two_valued(x)))
    if layout == "raster" or (layout is None and units):
        return as_raster(x, dt, period=period, device=device)
    if layout is not None or isinstance(x, Arranged):
        return as_arranged(x, dt, layout, period=period, device=device)
    if discrete or isinstance(x, States) or holds_text(x):
        x = as_states(x)
        if period is not None and np.asarray(period).any():
            raise InputError("States have no period. Leave it out.")
        if dt is not None and x.waits is not None:
            raise InputError("These events have times of their own. Leave dt out.")
        if device is not None:
            # The device must exist, but states are counted on the host.
            resolve_device(device)
        return as_trajectories(x, dt, period=period)
    return as_trajectories(x, dt, period=period, device=device)


def holds_text(x: Any) -> bool:
    """Whether ``x`` is a sequence of words, or a list of such. Spelled-out fractions are not."""
    if hasattr(x, "columns") or not (isinstance(x, list | tuple) or hasattr(x, "dtype")):
        return False
    if getattr(getattr(x, "dtype", None), "kind", "") in "fiuc" and not isinstance(x, list | tuple):
        return False
    first = next((item for item in (x if np.iterable(x) else ()) if not _is_missing(item)), None)
    if not isinstance(first, str | bytes):
        return holds_text(first)
    try:
        return float(first).is_integer()
    except ValueError:
        return True


def as_states(x: Any) -> States:
    """Accept (time,) or (batch, time) states, with or without a last axis of one, or ragged tracks.

    States are text, whole numbers or a few levels. NaN, None, an empty text or a masked entry
    breaks its track.
    """
    if isinstance(x, States):
        return x
    if isinstance(x, Trajectories):
        return _from_positions(x)
    if hasattr(x, "columns") or isinstance(x, str) or hasattr(x, "__fspath__"):
        raise InputError(
            "Pass a file or a table through torchep.read first, and name its column of states: "
            "estimate(torchep.read(..., state_column='state')). For one text in which each letter "
            "is a state, pass list(text)."
        )
    if isinstance(x, list | tuple) and any(np.ndim(track) > 0 for track in x[:1]):
        tracks = [_sequences(track, several=False)[0] for track in x]
        if len({track.dtype.kind in "UST" for track in tracks}) > 1:
            tracks = [track.astype(object) for track in tracks]
        values, lengths = np.concatenate(tracks), [len(track) for track in tracks]
    else:
        batch = _sequences(x, several=True)
        values, lengths = batch.ravel(), [batch.shape[1]] * len(batch)
    return from_codes(*encoded(values), lengths)


def from_codes(codes: np.ndarray, labels: Sequence[str], lengths: Any, **facts: Any) -> States:
    """Build the container from (rows,) ``codes``, which are NaN where the state is missing."""
    if not labels:
        raise InputError("The data holds no state: it is empty, or every entry is missing.")
    data = from_rows(codes[:, None], lengths, names=["state"], **facts)
    return States(**vars(data), labels=tuple(labels))


def encoded(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Number the distinct ``values`` in their order. Return float32 codes, and the labels."""
    import pandas as pd

    if values.dtype.kind not in "biufOUST":
        raise InputError(f"States must be whole numbers or text, not {values.dtype}.")
    try:
        codes, distinct = pd.factorize(
            values.astype(np.float32) if values.dtype == "f2" else values
        )
    except TypeError:
        raise InputError(
            "Each state must be one whole number or one text. Pass ragged tracks as a list."
        ) from None
    # Spellings of one state and of "missing" may merge, so the first count is generous.
    keys = [_key(value) for value in distinct[: 16 * MAX_STATES].tolist()]
    states = _sorted({key for key in keys if key is not None})
    levels = [state for state in states if isinstance(state, float)]
    if levels and len(states) > min(MAX_STATES, max(len(values) / _LEAST_REPEATS, 2)):
        raise InputError(
            f"States must be whole numbers or text, or a few levels, but the data holds "
            f"{levels[0]} among {len(distinct):,} values. Assign each value to a state first or, "
            "for a continuous signal, leave out dynamics='discrete'."
        )
    _check_count(len(distinct) if len(distinct) > len(keys) else len(states))
    number = {state: code for code, state in enumerate(states)}
    table = np.array([*(np.nan if key is None else number[key] for key in keys), np.nan], "f4")
    return table[codes], [str(state) for state in states]


def sorted_states(labels: set[str]) -> list[str]:
    """Put the labels of several recordings in the order that ``encoded`` gives them."""
    _check_count(len(labels))
    return [str(state) for state in _sorted(set(map(_key, labels)))]


def _sorted(states: set[Any]) -> list[Any]:
    return sorted(states, key=lambda state: (isinstance(state, str), state))


def _check_count(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(
            f"Too many distinct states: there are {states:,}, and the limit is "
            f"{MAX_STATES}. Merge similar states. For a position that counts a motor's steps, "
            "take it modulo 3 or more; for a continuous signal, leave out dynamics='discrete'."
        )


def _key(value: Any) -> int | float | str | None:
    """Return a state as a number if it is one, or else as text. None means missing."""
    if _is_missing(value):
        return None
    if isinstance(value, str | bytes):
        text = (value.decode(errors="replace") if isinstance(value, bytes) else value).strip()
        try:
            value = int(text) if text.isdecimal() else float(text)
        except ValueError:
            return text or None
        # NumPy spells NaN out when it makes an array of a list of words.
        if np.isnan(float(value)):
            return None
    if isinstance(value, int | np.integer | np.bool_) or (
        isinstance(value, float | np.floating) and float(value).is_integer()
    ):
        return int(value)
    if isinstance(value, float | np.floating) and np.isfinite(value):
        # One level may have been stored in single precision here, and in double there.
        level = float(f"{value:.6g}")
        return int(level) if level.is_integer() else level
    raise InputError(
        f"States must be whole numbers or text, but the data holds {value!r:.40}. Assign each "
        "value to a state first or, for a continuous signal, leave out dynamics='discrete'."
    )


def _is_missing(value: Any) -> bool:
    nan = isinstance(value, float | np.floating) and value != value
    return nan or value is None or type(value).__name__ in ("NAType", "MaskedConstant")


def _sequences(x: Any, several: bool) -> np.ndarray:
    """Return (batch, time) values."""
    if isinstance(x, torch.Tensor):
        x = (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)
    if isinstance(x, np.ma.MaskedArray):
        x = np.where(np.ma.getmaskarray(x), np.array(None), x.data)
    try:
        values = np.asarray(x)
    except ValueError as error:
        raise InputError(f"The states are not a regular array: {error}") from error
    shape = values.shape
    if values.ndim > 1 and shape[-1] == 1:
        values = values[..., 0]
    numeric = values.dtype.kind in "biuf" and values.ndim > 1 and shape[-1] > 1
    if numeric and shape[-2] > shape[-1] and len(np.unique(values[values == values])) == 2:
        raise InputError(
            f"The states have the shape {shape} and two values. If the last axis counts units, "
            "such as spins or neurons, give layout='raster'. If these are many short tracks of one "
            "unit, give them the shape (batch, time, 1)."
        )
    # Many rows of a few columns are several variables, or a table of times and states.
    if values.ndim == 1 or (several and values.ndim == 2 and (len(shape) == 3 or _is_wide(shape))):
        return np.atleast_2d(values)
    raise InputError(
        f"The states have shape {shape}. Pass (time,), (batch, time, 1) or a list of tracks, with "
        "one state for each frame. Combine several columns into one state; for a table of times "
        "and states, use torchep.read with state_column."
    )


def _is_wide(shape: tuple[int, ...]) -> bool:
    """Whether the second axis is time: it is the longer one, or too long to count variables."""
    return shape[1] >= min(shape[0], 16)


def _from_positions(data: Trajectories) -> States:
    if data.dimensions != 1:
        raise InputError(
            f"States need one column, and the data has {data.dimensions}. Name the column of "
            "states with --state_column (state_column= in torchep.read). For many two-valued "
            "units, give --layout raster."
        )
    values = torch.cat(data.tensors()).numpy(force=True)[:, 0]
    codes, labels = encoded(values)
    within = counting(data.lengths)[1:] > 0
    if len(data.starts) > data.tracks and data.source and (np.diff(codes)[within] != 0).all():
        raise InputError(
            "This looks like a table of events that was read as frames with gaps, since no state "
            "lasts two frames. Read it with --state_column (state_column= in torchep.read)."
        )
    stops = np.cumsum(data.lengths)
    packed = replace(data, frames=codes[:, None], starts=stops - data.lengths, stops=stops)
    return States(**vars(packed), labels=tuple(labels))
