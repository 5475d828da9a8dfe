"""Delimited text: checking its lines, and parsing them with pandas."""

import csv
import io
import re

import numpy as np
import pandas as pd

from torchep.errors import InputError
from torchep.limits import MAX_COLUMNS
from torchep.readers.cells import MISSING, CellTable, mark_poses
from torchep.readers.formats.text_layout import COMMENT, Layout, NoNumbersError, find_layout
from torchep.readers.formats.words import word_table
from torchep.readers.guards import check_count, check_loaded, counted, damaged, excerpt, parsing
from torchep.readers.options import ReadOptions
from torchep.readers.stated import stated_in_text
from torchep.readers.summaries import SUMMARY
from torchep.readers.table import Table

_HEAD_LINES, _HEAD_BYTES = 2000, 2**21
_SPARE_FIELDS = 16


def tables(text: bytes, options: ReadOptions) -> list[Table]:
    # Any word may be the name of a state.
    words = options._keeps_marks and options.state_column is not None
    empty = frozenset(("", "NaN", "nan")) if words else MISSING
    try:
        return [parse_text(text, options.decimal, empty)]
    except NoNumbersError:
        if options.state_column is None:
            raise
    return [word_table(text, empty)]


def parse_below(text: bytes, directives: bytes, headings: list[str], format: str) -> CellTable:
    """Parse a program's rows of numbers, whose ``directives`` have given the ``headings``.

    Columns beyond the headings have no name.
    """
    table = parse_text(re.sub(rb"(?m)^[ \t]*(?:" + directives + rb").*", b"#", text), ".")
    if len(headings) > len(table.headings):
        raise InputError(
            f"The {format} header names {len(headings)} columns, and the rows have "
            f"{len(table.headings)}. Correct the header."
        )
    table.rename(headings + [""] * (len(table.headings) - len(headings)))
    table.format = format
    return table


def parse_block(lines: list[bytes], names: list[str], format: str, rows: int) -> pd.DataFrame:
    """Parse ``rows`` lines of words that are separated by spaces, and keep the named columns."""
    text = io.BytesIO(b"\n".join(lines))
    check_count(len(names), MAX_COLUMNS, "columns", "Write fewer.")
    check_loaded(8 * rows * len(names))
    # Sodium is no missing value, and a short line is an error.
    settings = {"na_filter": False, "float_precision": "round_trip", "quoting": csv.QUOTE_NONE}
    frame = pd.read_csv(text, sep=r"\s+", names=names, usecols=range(len(names)), **settings)
    if len(frame) != rows or (frame[names[-1]] == "").any():
        raise damaged(format, "an atom's line is empty or too short")
    return frame


def parse_text(text: bytes, decimal: str | None, empty: frozenset[str] = MISSING) -> CellTable:
    """Parse UTF-8 whose lines end in a line feed. Cells that are in ``empty`` hold nothing."""
    head = _head(text)
    layout = find_layout(_records([line.decode() for line in head]), decimal)
    body = text[sum(len(line) + 1 for line in head[: layout.first]) :]
    if any(mark in body for mark in (b"#", b"%", b"//", b"```")):
        body = re.sub(f"(?m)^{COMMENT}.*".encode(), b"#", body)
    body = body.replace("−".encode(), b"-")
    if layout.decimal is None:
        commas = layout.separator != "," and b"." not in body and re.search(rb"\d,\d", body)
        layout.decimal = "," if commas else "."
    _check_last_number(body, layout)
    frame, lines = _parse(body, layout, empty)
    series = [frame[i] for i in range(len(layout.headings))]
    table = CellTable(layout.headings, series, "text", lines)
    table.decimal, table.sure, table.notes = layout.decimal, decimal is not None, layout.notes
    for i, unit in enumerate(layout.units[: len(series)]):
        table.units[i] = unit if unit.strip("-") else table.units[i] or unit
    table.stated = stated_in_text([line.decode() for line in head[: layout.first]])
    if layout.poses:
        mark_poses(table, layout.poses)
    return table


def _head(text: bytes) -> list[bytes]:
    """Enough whole lines to reach past any titles and well into the numbers."""
    lines: list[bytes] = []
    size = numeric = 0
    stream = io.BytesIO(text)
    while len(lines) < _HEAD_LINES and size < _HEAD_BYTES and numeric < 100:
        if not (line := stream.readline()):
            break
        lines.append(line.removesuffix(b"\n"))
        size += len(line)
        numeric += re.fullmatch(rb"[\s\",;|+-]*\d[\d\s\".,;|eE+-]*", line) is not None
    return lines


def _records(lines: list[str]) -> list[str]:
    """Join the lines of a quoted cell into the first of them, and leave the others blank."""
    for i in range(len(lines)):
        if lines[i].count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', lines[i]):
            for j in range(i + 1, min(i + 20, len(lines))):
                if lines[j].count('"') % 2:
                    lines[i : j + 1] = [" ".join(lines[i : j + 1]), *[""] * (j - i)]
                    break
    return lines


def _check_last_number(body: bytes, layout: Layout) -> None:
    """Refuse a file that stops without a line end, in a number shorter than all those above it."""
    lines = body[-(2**16) :].split(b"\n")[1:][-30:]
    if len(lines) < 6 or not lines[-1].strip():
        return
    mark = re.escape(layout.decimal or ".").encode()
    tails = [re.search(mark + rb"(\d+(?:[eE][+-]?\d*)?)$", line[-40:]) for line in lines]
    *above, last = (len(tail[1]) if tail else 0 for tail in tails)
    if last < min(above) - (0 if min(above) == max(above) else 3):
        line = layout.first + body.count(b"\n") + 1
        raise InputError(
            f"The file looks truncated: it stops in the middle of a number, in line {line}. Copy "
            "it again, or delete that line. If the number is whole, end the line with a line break."
        )


def _scan(body: bytes, separator: str, first_line: int) -> tuple[np.ndarray, ...]:
    """For each record: its line, its fields, and whether it is blank or a comment."""
    data = np.frombuffer(body, np.uint8)
    line_ends = ends = np.flatnonzero(data == ord("\n"))
    visible = data > ord(" ")
    if separator == " ":
        marks = np.flatnonzero(visible & np.concatenate([[True], ~visible[:-1]]))
    else:
        marks = np.flatnonzero(data == ord(separator))
    if b'"' in body:
        quotes = np.flatnonzero(data == ord('"'))
        ends, marks = (at[np.searchsorted(quotes, at) % 2 == 0] for at in (ends, marks))
        if len(quotes) % 2:
            line = first_line + np.searchsorted(line_ends, ends.max(initial=-1) + 1)
            raise InputError(
                f"A quotation mark in line {line} or above is never closed, so the file is "
                "damaged or truncated. Correct that line."
            )
    starts = np.concatenate([[0], ends[:-1] + 1])
    fields = np.diff(np.searchsorted(marks, ends), prepend=0) + (separator != " ")
    blank = ~np.logical_or.reduceat(visible, starts)
    comment = (ends - starts == 1) & (data[starts] == ord("#"))
    return first_line + np.searchsorted(line_ends, starts), fields, blank, comment


def _parse(body: bytes, layout: Layout, empty: frozenset[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of data, and the line of each."""
    body = body if body.endswith(b"\n") else body + b"\n"
    lines, fields, blank, comment = _scan(body, layout.separator, layout.first + 1)
    width = len(layout.headings)
    named = max((i + 1 for i, heading in enumerate(layout.headings) if heading), default=0)
    # A line of tabs alone is a row of empty cells.
    skipped = comment | (blank & (fields < width))
    rows = np.flatnonzero(~skipped)
    usual = int(np.bincount(np.minimum(fields[rows], width), minlength=1).argmax())
    wrong = ~skipped & ~blank & ((fields < max(usual, named)) | (fields > width + _SPARE_FIELDS))

    def ragged(row: int) -> InputError:
        remedy = "Correct the line, or start it with # to skip it."
        if row == rows[-1] and fields[row] < width:
            remedy = "The file looks truncated. Copy it again, or delete that line."
        shown = body.split(b"\n", lines[row] - layout.first)[lines[row] - layout.first - 1]
        return InputError(
            f"Line {lines[row]} has {counted(fields[row], 'field')} where the table has {width}: "
            f"'{excerpt(shown.decode())}'. {remedy}"
        )

    if wrong.any():
        # A row of totals may be short. It is dropped later, like any other.
        texts = body.split(b"\n")
        for row in np.flatnonzero(wrong):
            first = re.split(rb"[,;|\t]| +(?=[-\d])", texts[lines[row] - layout.first - 1])[0]
            if fields[row] > width or not SUMMARY.fullmatch(first.decode().strip('" ')):
                raise ragged(int(row))
    columns = max(int(fields[rows].max(initial=0)), width)
    check_loaded(8 * columns * len(rows))
    if skipped.any():
        pieces = body.split(b"\n")
        spans = np.diff(lines, append=len(pieces) + layout.first)
        kept = np.repeat(~skipped, spans)
        body = b"".join(piece + b"\n" for piece, keep in zip(pieces, kept, strict=False) if keep)
    with parsing("text"):
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if layout.separator == " " else layout.separator,
            header=None,
            names=range(columns),
            index_col=False,
            decimal=layout.decimal,
            na_values=empty,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            float_precision="round_trip",
        )
    if len(frame) != len(rows):
        raise InputError("The file has a quotation mark in the middle of a cell. Remove it.")
    if (extra := frame.iloc[:, width:].notna().any(axis=1).to_numpy()).any():
        raise ragged(int(rows[extra.argmax()]))
    filled = np.flatnonzero(frame.notna().any(axis=1).to_numpy())
    count = int(filled[-1]) + 1 if len(filled) else 0
    if count and (inner := int((skipped & blank)[rows[0] : rows[count - 1]].sum())):
        layout.notes.append(f"Skipped {counted(inner, 'blank line')} between rows.")
    return frame.iloc[:count], lines[rows[:count]]
