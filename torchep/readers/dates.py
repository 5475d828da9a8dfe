"""Dates and times of day as a clock, whether they fill one column or several."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchep.readers.guards import listing
from torchep.readers.guess import is_whole
from torchep.readers.names import plain
from torchep.readers.options import ReadOptions, switched_off

_DURATION = r"(\d+ days? )?\d+:\d\d:\d\d(\.\d*)?"
_TIME_OF_DAY = r"\d\d?:\d\d(:\d\d([.,]\d*)?)?( ?[AaPp][Mm])?"
_TWELVE_HOURS = r"\d\d?:\d\d(:\d\d(\.\d*)?)? ?[AaPp][Mm]"
# Without its fraction, this could as well be hours and minutes.
_MINUTES = r"\d+:\d\d\.\d+"
_YEAR_LAST = r"(\d\d?)[/. -](\d\d?|[A-Za-z]{3})[/. -](\d{4}|\d\d)\.?(?:[ T]+(\d.*))?"
_DATE = re.compile(rf"\d{{4}}[/-]\d\d?[/-]\d\d?([ T].*)?|{_YEAR_LAST}")
# For each part of a date: what it may be called, and its least and greatest value.
_PARTS = {
    "year": ("year|yr|yyyy|yy", 0, 9999),
    "month": ("month|mon|mo", 1, 12),
    "day": ("day|dd|dy|doy|dayofyear", 0, 366),
    "hour": ("hours?|hr|hh", 0, 24),
    "minute": ("minutes?|min|mn", 0, 59),
    "second": ("seconds?|sec|ss", 0, 61),
}
_DAY = 86_400
_FEWEST_DATES = 20


def as_times(series: pd.Series, notes: list[str]) -> pd.Series | None:
    """Return a column as dates or as durations, or None if it holds neither."""
    if series.dtype.kind != "O":
        return series if series.dtype.kind in "mM" else None
    with suppress(ValueError, TypeError, OverflowError):
        texts = series.astype("string").str.strip().str.replace(",", ".")
        if texts.dropna().str.fullmatch(_DURATION).all():
            return _past_midnight(pd.to_timedelta(texts), notes)
        if texts.dropna().str.fullmatch(_MINUTES).all():
            return pd.to_timedelta("0:" + texts)
        if texts.dropna().str.fullmatch(_TWELVE_HOURS).all():
            return _past_midnight(_time_of_day(texts), notes)
        if texts.dropna().str.fullmatch(_YEAR_LAST).all():
            return _year_last(texts, notes)
        return pd.to_datetime(texts, format="ISO8601", utc=True)
    return None


def _past_midnight(times: pd.Series, notes: list[str]) -> pd.Series:
    """Add a day wherever times that are in order fall from late at night to early morning."""
    steps = times.ffill().diff().dt.total_seconds()
    wraps = steps.between(-_DAY, -_DAY * 5 / 6)
    if not wraps.any() or (steps < 0).mean() > 0.1:
        return times
    notes.append("The times of day pass midnight, and were counted on into the next day.")
    return times + pd.to_timedelta(wraps.cumsum(), "D")


def _year_last(texts: pd.Series, notes: list[str]) -> pd.Series | None:
    """Read dates day first or month first. If both are valid, the wrong order has long gaps."""
    first, second, year, time = (part for _, part in texts.str.extract(_YEAR_LAST).items())
    year = year.astype("Int64")
    year = year.where(year > 99, 1969 + (year - 69) % 100).astype("string")
    found, format = {}, "%Y-%b-%d" if second.str.isalpha().any() else "%Y-%m-%d"
    for name, day, month in (("day", first, second), ("month", second, first)):
        with suppress(ValueError):
            dates = pd.to_datetime(year + "-" + month + "-" + day, format=format, utc=True)
            found[name] = dates + _time_of_day(time.fillna("0:00"))
    best = min(found, key=lambda name: found[name].sort_values().diff().max(), default=None)
    if best and len(found) > 1 and first.nunique() * second.nunique() > 1:
        notes.append(f"Read the dates with the {best} first, which leaves the shorter gaps.")
    return found[best] if best else None


def _time_of_day(texts: pd.Series) -> pd.Series:
    texts = texts.astype("string").str.strip().str.lower().str.replace(",", ".")
    clock = texts.str.rstrip(" apm")
    times = pd.to_timedelta(clock.where(clock.str.count(":") > 1, clock + ":00"))
    noon = pd.Timedelta(hours=12)
    times = times.mask(texts.str.endswith("m", na=False) & (times >= noon), times - noon)
    return times.mask(texts.str.endswith("pm", na=False), times + noon)


def add_calendar(table: Any, options: ReadOptions) -> None:
    """Make the dates in a table of cells its clock, unless another column is."""
    asked = [table.find(name, "columns") for name in options._named_columns]
    free = [c for c in table.unused(asked) if table.kind(c) != "track"]
    clocks = {c for c in free if table.kind(c) in ("time", "frame")}
    texts = {c: str(table.series[c].dropna().iloc[0]) for c in free if not table.is_numeric(c)}
    dates = [c for c, text in texts.items() if _DATE.fullmatch(text)]
    hours = [c for c, text in texts.items() if re.fullmatch(_TIME_OF_DAY, text)]
    if len(dates) == len(hours) == 1 and clocks <= {*hours}:
        _join_days(table, dates[0], hours[0])
        return
    if not all(c is None or switched_off(c) for c in (options.time_column, options.frame_column)):
        return
    parts = max(_named_parts(table, free), {} if clocks else _unnamed_parts(table, free), key=len)
    days = as_times(table.series[dates[0]], []) if len(dates) == 1 and not clocks else None
    if days is not None:
        if _is_clock((days - days.min()).dt.total_seconds().to_numpy()):
            table.kinds[dates[0]], table.calendar = "time", dates[0]
    elif parts and clocks <= {*parts.values()} and _is_clock(seconds := _seconds(table, parts)):
        table.kinds |= dict.fromkeys(parts.values(), "date")
        table.calendar = table.append("date", seconds - np.nanmin(seconds), "s", "time")
        table.decisions.append(f"Read {listing(map(table.label, parts.values()))} as the date.")


def _join_days(table: Any, date: int, hour: int) -> None:
    """Count the times of day from the first date, if they start again where the date changes."""
    with suppress(ValueError, TypeError):
        if (days := as_times(table.series[date], table.decisions)) is None:
            return
        times = _time_of_day(table.series[hour])
        # A time that has elapsed since the start of each track never comes near midnight.
        if times.max() > pd.Timedelta(hours=12) or times.min() > pd.Timedelta(0):
            times += days - days.min()
        table.replace(hour, times)
        table.kinds |= {date: "date", hour: "time"}


def _is_clock(seconds: np.ndarray) -> bool:
    """Whether dates count the rows, and do not merely say when each track was recorded."""
    changes = np.mean(np.diff(seconds) != 0) if len(seconds) > 1 else 0
    return changes > 0.5 or len(np.unique(seconds)) >= max(_FEWEST_DATES, len(seconds) / 20)


def _fits(table: Any, column: int, part: str) -> bool:
    if not table.is_clean(column):
        return False
    values, (_, low, high) = table.column(column), _PARTS[part]
    whole = part == "second" or is_whole(values[:64])
    return whole and low <= np.nanmin(values) <= np.nanmax(values) <= high


def _named_parts(table: Any, free: list[int]) -> dict[str, int]:
    parts = {
        part: c
        for part, (names, *_) in _PARTS.items()
        for c in free
        if re.fullmatch(names, plain(table.headings[c])) and _fits(table, c, part)
    }
    return parts if len(parts) > 1 else {}


def _unnamed_parts(table: Any, free: list[int]) -> dict[str, int]:
    """Find a year, and as many finer parts beside it as keep the dates even."""
    years = (c for c in free if _fits(table, c, "year") and 1700 < table.column(c)[0] < 2200)
    if (y := next(years, None)) is None:
        return {}
    best, most = {}, _FEWEST_DATES - 1
    later = range(y + 1, y + 6)
    orders = ([y, *later], [y, y - 1, y - 2, *later], [y, y - 2, y - 1, *later])
    for order in (*(zip(_PARTS, o, strict=False) for o in orders), [("year", y), ("day", y + 1)]):
        parts: dict[str, int] = {}
        for part, c in order:
            if c not in free or not _fits(table, c, part):
                break
            parts = parts | {part: c}
            steps = np.diff(_seconds(table, parts))
            steps = steps[np.abs(steps) > 0]
            even = np.mean(np.abs(steps / np.median(steps) - 1) < 0.11) if len(steps) else 0
            # A label after the day could pass for an hour, so hours must leave few gaps.
            if len(parts) > 1 and len(steps) > most and even > (0.9 if "hour" in parts else 0.7):
                best, most = parts, len(steps)
    return best


def _seconds(table: Any, parts: dict[str, int]) -> np.ndarray:
    given = {"year": 2000, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0}
    year, month, day, hour, minute, second = (
        table.column(parts[part]).astype(np.float64) if part in parts else value
        for part, value in given.items()
    )
    months = np.asarray(12 * (year - 1970) + month - 1)
    days = np.nan_to_num(months).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64)
    days = np.where(np.isnan(months), np.nan, days)
    return (days + day) * _DAY + 3600 * hour + 60 * minute + second
