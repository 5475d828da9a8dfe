"""How a text table is laid out, judged from its first lines: separator, header and decimal mark."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

from torchep.errors import InputError
from torchep.limits import MAX_COLUMNS
from torchep.readers.cells import to_number
from torchep.readers.guards import check_count
from torchep.readers.names import is_unit, kind_of

# A spreadsheet's error values begin with # too.
COMMENT = r"[ \t]*\"?(?:#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)|%|//|```)"
_SEPARATORS = ("\t", ";", ",", "|", " ")
_BODY_LINES = 60
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Words that make a comment a sentence, though it may have one word for each column.
_PROSE = re.compile(r"the|of|and|in|for|with|from|by|is|are|was|versus|vs\.?|against|over|per")

Row = list[str]


@dataclass
class Layout:
    """Where the numbers are, and what their columns are called.

    Attributes:
        separator: " " stands for any run of spaces and tabs.
        first: the first line of data, counted from 0.
        decimal: None if the first lines show no decimal mark.
        poses: in a DeepLabCut table, each column's individual, body part and axis.
    """

    separator: str
    first: int
    headings: list[str]
    decimal: str | None = None
    units: list[str] = field(default_factory=list)
    poses: list[tuple[str, str, str]] | None = None
    notes: list[str] = field(default_factory=list)


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    comments = {i for i, line in enumerate(lines) if re.match(COMMENT, line)}
    content = [i for i, line in enumerate(lines) if line.strip() and i not in comments]
    with_digits = [lines[i] for i in content if re.search(r"\d", lines[i])]
    if not with_digits:
        raise _no_numbers()
    separator = min(_SEPARATORS, key=lambda s: _misfit(with_digits[-_BODY_LINES:], s))
    if separator == " " and _is_tabbed(with_digits[-_BODY_LINES:]):
        separator = "\t"
    elif separator == " ":
        separator = _headed_by([lines[i] for i in content]) or separator
    layout = _read_head(lines, content, comments, separator)
    if separator == "," and len(layout.headings) == 2:
        rows = [lines[i].strip() for i in content if i >= layout.first]
        # "1,5" on every line is two whole numbers, or one with a decimal comma.
        if all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", row) for row in rows):
            single = _read_head(lines, content, comments, ";")
            if not any(layout.headings):
                if decimal == "," or (decimal is None and kind_of(single.headings[0])):
                    layout = single
                elif decimal is None:
                    raise InputError(
                        f"Line {layout.first + 1}, '{rows[0]}', is either two whole numbers or one "
                        "with a decimal comma. Say which with --decimal . or --decimal ,"
                    )
    body = [_split(lines[i], layout.separator) for i in content if i >= layout.first]
    layout.decimal = decimal or _decimal_mark(body[: 5 * _BODY_LINES])
    return layout


class NoNumbersError(InputError):
    """The text has no row of numbers, though it may name states."""


def _no_numbers() -> InputError:
    return NoNumbersError(
        "No rows of numbers were found. A table needs one row for each frame, with its columns "
        "separated by commas, semicolons, tabs or spaces. Check that the export finished."
    )


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    check_count(len(line), 64 * MAX_COLUMNS, "characters in a line", "Time must run down the rows.")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


@lru_cache(maxsize=4096)
def _sort_of(cell: str) -> str:
    for mark in ".,":
        number = to_number(cell, mark)
        if number is not None:
            return "empty" if math.isnan(number) else "number"
    return "text"


def _count(row: Row, sort: str) -> int:
    return sum(_sort_of(cell) == sort for cell in row)


def _known(row: Row) -> int:
    return sum(_sort_of(cell) == "text" and kind_of(cell) is not None for cell in row)


def _misfit(lines: list[str], separator: str) -> tuple[int, int]:
    """How badly a separator explains some lines: those left whole or without numbers, then text."""
    rows = [_split(line, separator) for line in lines]
    text = sum(len(cell) for row in rows for cell in row if _sort_of(cell) == "text")
    whole = sum(len(row) == 1 or not _count(row, "number") for row in rows)
    return int(2 * whole > len(rows)), text


def _is_tabbed(lines: list[str]) -> bool:
    """Whether tabs separate the cells, and spaces only the words in cells such as "day 1"."""
    rows = [_split(line, "\t") for line in lines]
    phrases = [cell.split() for row in rows for cell in row if _sort_of(cell) == "text"]
    numbers = any(_count(p, "number") == len(p) or re.search(r"\d[.,]\d", p[-1]) for p in phrases)
    return len(set(map(len, rows))) == 1 and _count(rows[0], "number") > 0 and not numbers


def _headed_by(lines: list[str]) -> str | None:
    """Return the comma or semicolon that parts a header and all the last rows into as many cells.

    Spaces then lie within the cells, as in "31 Jan 2020".
    """
    headers = [line for line in lines[:10] if not re.search(r"\d", line)]
    for mark in ";,":
        width, *others = {len(_split(line, mark)) for line in lines[-_BODY_LINES:]}
        if width > 1 and not others and any(len(_split(h, mark)) == width for h in headers):
            return mark
    return None


def _read_head(lines: list[str], content: list[int], comments: set[int], separator: str) -> Layout:
    rows = {i: _split(lines[i], separator) for i in content}
    body = [row for row in rows.values() if _count(row, "number")][-_BODY_LINES:]
    if not body:
        raise _no_numbers()
    widths = Counter(map(len, body))
    width = max(widths, key=lambda w: (widths[w], w))
    check_count(width, MAX_COLUMNS, "columns", "Time must run down the rows.")
    body = [row for row in body if len(row) == width]
    columns = list(zip(*body, strict=True))
    numeric = [i for i, c in enumerate(columns) if _count([*c], "number") >= _count([*c], "text")]
    filled = max(i + 1 for i, c in enumerate(columns) if any(c))

    def is_labelled(row: Row) -> bool:
        """Whether a row has a word that comes again below it, and so is one of the data."""
        pairs = zip(row, columns, strict=False)
        return any(cell in column and _sort_of(cell) == "text" for cell, column in pairs)

    def is_data(row: Row) -> bool:
        cells = [row[i] for i in numeric if i < len(row)]
        mostly = _count(cells, "number") > _count(cells, "text")
        labelled = not _count(cells, "text") and is_labelled(row)
        return len(row) >= filled and (mostly or labelled) and not _known(cells)

    # A few lines of numbers may stand above a header that is plainly one.
    plain = (i for i in content[:5] if _known(rows[i]) > 1 and not _count(rows[i], "number"))
    top = next(plain, -1)
    first = next((i for i, row in rows.items() if i > top and is_data(row)), None)
    if first is None:
        raise _no_numbers()
    above = {i: row for i, row in rows.items() if i < first}
    if poses := _poses(list(above.values()), width):
        return Layout(separator, first, [""] * len(poses), poses=poses)
    for i in sorted(c for c in comments if c < first):
        above[i] = _split(re.sub(COMMENT, "", lines[i], count=1), separator)
    headers = {
        i: headings
        for i, row in above.items()
        if (headings := _as_header(row, lines[i], separator, filled, width, i in comments))
        and (_known(row) or not is_labelled(row))
    }
    if len(set(columns[0])) < len(body) / 2 and width - 1 not in numeric:
        # A first column that repeats is no index, so the remark at the end is what has no name.
        short = (i for i, h in headers.items() if not h[0] and above[i][0])
        headers |= {i: [*headers[i][1:], ""] for i in short}
    if not headers:
        return _without_header(rows, first, separator, width, filled)

    def merit(i: int) -> tuple[int, bool, bool, int, int]:
        known = _known(headers[i])
        named = sum(map(bool, headers[i]))
        return known, not _is_units(headers[i]), i not in comments, named, -i if known else i

    header = max(headers, key=merit)
    layout = Layout(separator, first, headers[header])
    for i in sorted(i for i in above if i > header and i not in comments):
        if _count(above[i], "number"):
            layout.first = i
            break
        if _is_units(above[i]) and len(above[i]) >= filled:
            layout.units = [cell.strip("()[] ") for cell in above[i]]
        elif not _known(above[i]) and not any(map(is_unit, above[i])):
            layout.notes.append(f"Skipped line {i + 1}, which holds no number.")
    return layout


def _is_units(row: Row) -> bool:
    return 2 * sum(map(is_unit, row)) > sum(map(bool, row))


def _as_header(
    row: Row, line: str, separator: str, filled: int, width: int, comment: bool
) -> Row | None:
    """The row as one heading for each column, if it can be a header."""
    if separator == " " and len(row) != width:
        line = re.sub(COMMENT, "", line, count=1).strip() if comment else line.strip()
        for pattern in (r"\s+(?![\s(\[])", r"\s{2,}|\t", r"\s*[,;]\s*"):
            if len(parts := re.split(pattern, line)) in (width, width - 1) and len(parts) > 1:
                row = parts
                break
    known = _known(row)
    if not _count(row, "text") or (_count(row, "number") and not known):
        return None
    if _count(row, "number") and sum(map(bool, row)) == 2:  # A setting, such as "time,10".
        return None
    if comment and not known and (separator == " " or width == 1):
        return None
    if comment and any(_PROSE.fullmatch(cell.casefold()) for cell in row):
        return None
    # R and pandas can leave the index without a heading.
    if len(row) == width - 1 == filled - 1 and (known or len(row) > 1):
        return ["", *row]
    if len(row) < filled or (len(row) > width and any(row[width:]) and not known):
        return None
    if not known and 2 * sum(map(bool, row)) <= filled - 1:
        return None
    return row + [""] * (width - len(row))


def _without_header(
    rows: dict[int, Row], first: int, separator: str, width: int, filled: int
) -> Layout:
    layout = Layout(separator, first, [""] * width)
    order = list(rows)
    position = order.index(first)
    following = [rows[i] for i in order[position + 1 : position + 10]]
    top = rows[first]
    skip = int(top[0] == "")
    counts = top[skip:] == [str(i) for i in range(width - skip)]
    decimals = any(
        all(re.search("[.,]", c) for c in cells) for cells in zip(*following, strict=False)
    )
    if counts and (skip or decimals):
        # What pandas writes above columns that have no names. A time column starts the same way.
        if skip or not _rises(following):
            layout.first = first + 1
            layout.notes.append(f"Line {first + 1} numbers the columns, and was taken as a header.")
    elif position and len(row := rows[order[position - 1]]) >= filled and _count(row, "number"):
        layout.first = order[position - 1]
    return layout


def _rises(rows: list[Row]) -> bool:
    values = [0.0, *(to_number(row[0].replace(",", ".")) or 0.0 for row in rows)]
    steps = [b - a for a, b in pairwise(values)]
    return 0 < max(steps) < 1.6 * min(steps)


def _poses(rows: list[Row], width: int) -> list[tuple[str, str, str]] | None:
    """DeepLabCut's last header rows: individuals if there are several, body parts and axes."""
    rows = [row + [""] * (width - len(row)) for row in rows if any(row)]
    if len(rows) < 2:
        return None
    axes = [cell.casefold() for cell in rows[-1]]
    untitled = not axes[0] and "likelihood" in axes and axes.count("x") > 1
    if not (untitled or {"coords", "x"} <= set(axes)):
        return None
    points = [i for i, axis in enumerate(axes) if axis in ("x", "y", "z", "likelihood")]
    if any(len(row) < len(axes) for row in rows[-2:]) or not all(rows[-2][i] for i in points):
        return None
    animals = [""] * len(axes)
    if len(rows) > 2 and len(rows[-3]) >= len(axes):
        named = "individuals" in map(str.casefold, rows[-3])
        animals = rows[-3] if named or len({rows[-3][i] for i in points}) > 1 else animals
    return [
        (animals[i], rows[-2][i], axis) if i in points else ("", "", axis)
        for i, axis in enumerate(axes)
    ]


def _decimal_mark(body: list[Row]) -> str | None:
    cells = [c for row in body for c in row if _sort_of(c) == "number"]
    last_marks = Counter(max(".,", key=cell.rfind) for cell in cells if re.search("[.,]", cell))
    if last_marks[","] <= last_marks["."]:
        return "." if last_marks else None
    commas = [cell for cell in cells if "," in cell]
    if all(map(_THOUSANDS.fullmatch, commas)):
        for column in zip(*body, strict=False):
            marked = [cell for cell in column if _THOUSANDS.fullmatch(cell)]
            if marked and any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in column):
                raise InputError(
                    f"The comma in '{marked[0]}' may mark decimals or thousands. State the "
                    "decimal mark: --decimal , or --decimal ."
                )
    return ","
