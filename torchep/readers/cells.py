"""Tables held by pandas, whose cells may be numbers, text, dates or nothing."""

import re
import shlex
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchep.errors import InputError
from torchep.limits import MAX_FRAMES
from torchep.readers.dates import as_times
from torchep.readers.guards import excerpt
from torchep.readers.table import Table
from torchep.readers.views import floats

_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!")
_NOTHING = ("", "NaN", "-NaN", "NA", "N/A", "<NA>", "NaT", "null", "None", "-", "--", "–", "—")
MISSING = frozenset(
    spelling
    for word in (*_NOTHING, *_SPREADSHEET_ERRORS)
    for spelling in (word, word.lower(), word.upper())
)
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\1\d{3})*([.,]\d*)?")


def to_number(text: str, decimal: str = ".", *, sure: bool = False) -> float | None:
    """A cell's value: NaN if it is empty, and None if it is not a number.

    "1,234" is read as thousands only if the user made ``sure`` of the decimal mark.
    """
    text = text.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if text in MISSING:
        return np.nan
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[1] != decimal and (sure or grouped[2] or grouped[1] in " '"):
        text = text.replace(grouped[1], "")
    if decimal == ",":
        text = "text" if "." in text else text.replace(",", ".")
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None


class CellTable(Table):
    """A table in memory. A column is converted, and text in it refused, only when it is used.

    Attributes:
        lines: the line of each row in a text file.
        decimal: the decimal mark of numbers that are held as text.
        sure: the user stated that mark.
    """

    in_memory = True

    def __init__(
        self, headings: Sequence[str], series: Sequence[pd.Series], format: str, lines: Any = None
    ) -> None:
        super().__init__(headings, [len(series[0]) if series else 0], format)
        self.series, self.lines, self.decimal, self.sure = list(series), lines, ".", False
        self._origin: pd.Timestamp | None = None
        self._converted: dict[tuple[str, int], np.ndarray] = {}

    def numbers(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        for column in columns:
            if ("numbers", column) not in self._converted:
                self._converted["numbers", column] = self._convert(column)
        return np.column_stack([self._converted["numbers", c][start:stop] for c in columns])

    def times(self, column: int, start: int = 0, stop: int = MAX_FRAMES) -> np.ndarray:
        if ("numbers", column) not in self._converted and not self.is_numeric(column):
            if (times := as_times(self.series[column], self.decisions)) is not None:
                if times.dtype.kind == "M":
                    # Starts and ends in two columns need one origin.
                    times = pd.to_datetime(times, utc=True)
                    self._origin = self._origin or times.min()
                    times = times - self._origin
                seconds = times.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
                self._converted["numbers", column], self.units[column] = seconds, "s"
            elif (numbers := _running_numbers(self.series[column])) is not None:
                self._converted["numbers", column] = numbers
        return self.column(column, start, stop)

    def labels(self, column: int, start: int = 0, stop: int = MAX_FRAMES) -> np.ndarray:
        if ("labels", column) not in self._converted:
            series = self.series[column]
            if series.dtype.kind in "fiub":
                codes = pd.factorize(series, sort=True)[0]
            else:
                codes, texts = _distinct(series)
                keys = [self._label(text) for text in texts]
                rank = {key: i for i, key in enumerate(sorted({k for k in keys if k}))}
                codes = np.array([*(rank[key] if key else -1 for key in keys), -1])[codes]
            self._converted["labels", column] = np.where(codes < 0, np.nan, codes)
        return self._converted["labels", column][start:stop]

    def is_numeric(self, column: int) -> bool:
        """Whether the column is meant as numbers, though it may have text among them."""
        series = self.series[column]
        if series.dtype.kind != "O":
            return series.dtype.kind in "fiuc"
        cells = series.dropna()
        cells = cells.iloc[:: len(cells) // 200 + 1]
        numbers = sum(to_number(str(c), mark) is not None for c in cells for mark in ".,")
        return 4 * numbers >= len(cells)

    def is_empty(self, column: int) -> bool:
        return bool(self.series[column].isna().all())

    def cell(self, column: int, row: int) -> str:
        return excerpt(str(self.series[column].iloc[row]))

    def place(self, row: int) -> str:
        return super().place(row) if self.lines is None else f"line {self.lines[row]}"

    def keep_rows(self, kept: np.ndarray) -> None:
        self.series = [series[kept].reset_index(drop=True) for series in self.series]
        self.lines = None if self.lines is None else self.lines[kept]
        self.rows = int(kept.sum())
        edges = np.cumsum(kept)[np.cumsum(self.lengths) - 1]
        self.lengths, self._converted = np.diff(edges, prepend=0), {}

    def blank(self, marks: Sequence[str]) -> set[str]:
        """Empty every cell that holds one of these texts, and return those that were found."""
        found: set[str] = set()
        for c, series in enumerate(self.series):
            if series.dtype.kind == "O":
                texts = series.astype(str).str.strip()
                found.update(texts[hits := texts.isin(marks)])
                self.replace(c, series.mask(hits))
        return found

    def replace(self, column: int, values: Any) -> None:
        self.series[column] = pd.Series(values)
        self._converted = {key: v for key, v in self._converted.items() if key[1] != column}

    def append(self, heading: str, values: np.ndarray, unit: str, kind: str | None) -> int:
        """Add a column, and return its number."""
        self.kinds[len(self.series)] = kind
        self.series.append(pd.Series(values))
        self.headings.append(heading)
        self.units.append(unit)
        return len(self.series) - 1

    def stacked(self, columns: list[int], keys: list[int]) -> "CellTable":
        """Return a table with these columns as its tracks, each beside a copy of the ``keys``."""
        stacks = [columns, *([key] * len(columns) for key in keys)]
        series = [pd.concat([self.series[c] for c in stack], ignore_index=True) for stack in stacks]
        lines = None if self.lines is None else np.tile(self.lines, len(columns))
        headings = ["", *(self.headings[key] for key in keys)]
        table = CellTable(headings, series, self.format, lines)
        table.decimal, table.sure = self.decimal, self.sure
        table.lengths, table.chosen = np.tile(self.lengths, len(columns)), [0]
        table.notes, table.decisions, table.stated = self.notes, self.decisions, self.stated
        table.units[1:] = [self.units[key] for key in keys]
        table.kinds = {i: self.kind(key) for i, key in enumerate(keys, 1)}
        return table

    def _label(self, text: str) -> tuple[Any, ...] | None:
        number = to_number(text, self.decimal)
        if number is None:
            return (1, " ".join(text.split()))
        return None if np.isnan(number) else (0, number)

    def _convert(self, column: int) -> np.ndarray:
        series = self.series[column]
        if series.dtype.kind in "fiu":
            narrow = str(series.dtype).lower() in ("float16", "float32")
            values = floats(series.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan))
        else:
            values = np.empty(len(series))
            for row, (cell, empty) in enumerate(zip(series.tolist(), series.isna(), strict=True)):
                if empty or isinstance(cell, float):
                    values[row] = np.nan if empty else cell
                elif (number := to_number(str(cell), self.decimal, sure=self.sure)) is not None:
                    values[row] = number
                else:
                    raise self._not_a_number(column, row)
        return values

    def _not_a_number(self, column: int, row: int) -> InputError:
        cell = self.cell(column, row)
        if self.kind(column) == "time" and not self.is_numeric(column):
            return InputError(
                f"The times in {self.title(column)}, such as '{cell}', are not all numbers or "
                "dates. Write dates as 2020-01-31 13:00:00, or give --time_column none and --dt."
            )
        remedy = "choose other columns with --columns"
        if any(to_number(cell, m, sure=True) is not None for m in ".,") and re.search("[.,]", cell):
            remedy = f"state the decimal mark with --decimal (it was taken to be '{self.decimal}')"
        return InputError(
            f"{self.place(row).capitalize()}, {self.title(column)}, holds '{cell}', which is not "
            f"a number. If it marks a lost point, give --missing {shlex.quote(cell)}. Otherwise "
            f"correct it, or {remedy}."
        )


def _distinct(series: pd.Series) -> tuple[np.ndarray, list[str]]:
    try:
        codes, values = pd.factorize(series)
    except TypeError:
        codes, values = pd.factorize(series.map(str))
    return codes, [str(value) for value in values]


def _running_numbers(series: pd.Series) -> np.ndarray | None:
    """The numbers in names such as img_0012.tif, if nothing else in them differs."""
    first = re.fullmatch(r"(.*\D)\d{1,15}(\.[A-Za-z]\w*)", str(series.iloc[0])[:300])
    if first is None:
        return None
    pattern = rf"^{re.escape(first[1])}([0-9]{{1,15}}){re.escape(first[2])}$"
    numbers = series.astype(str).str.extract(pattern)[0]
    return None if numbers.isna().any() else numbers.astype(np.float64).to_numpy()


def from_dataframe(frame: pd.DataFrame, format: str = "DataFrame") -> CellTable:
    """The columns of a DataFrame, followed by its index unless that only counts the rows."""
    labels = list(frame.columns)
    numbered = labels == list(range(len(labels)))
    headings = [
        "" if numbered else "_".join(map(str, label)) if isinstance(label, tuple) else str(label)
        for label in labels
    ]
    series = [frame.iloc[:, i] for i in range(len(labels))]
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            unnamed = "time" if values.dtype.kind in "mM" else "index"
            headings.append(unnamed if name is None else str(name))
            series.append(pd.Series(values))
    table = CellTable(headings, [part.reset_index(drop=True) for part in series], format)
    if list(frame.columns.names[-2:]) == ["bodyparts", "coords"]:
        several = "individuals" in frame.columns.names
        poses = [(str(c[-3]) if several else "", str(c[-2]), str(c[-1])) for c in labels]
        mark_poses(table, poses + [("", "", "")] * (len(series) - len(labels)))
    return table


def mark_poses(table: CellTable, poses: list[tuple[str, str, str]]) -> None:
    """Name the columns of a DeepLabCut table from each one's individual, body part and axis."""
    table.poses, table.format = poses, "DeepLabCut"
    table.headings = [
        f"{animal}/{part}_{axis}".lstrip("/") if part else "frame" for animal, part, axis in poses
    ]
    table.units = [""] * len(poses)
