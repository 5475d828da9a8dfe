"""XYZ trajectories: for each snapshot a count, a comment and a line for each atom.

In extended XYZ, the comment also gives the box as ``Lattice`` and the columns as ``Properties``.
"""

import re
from collections.abc import Sequence

import numpy as np

from torchep.limits import MAX_COLUMNS
from torchep.readers.formats import delimited
from torchep.readers.guards import check_contents, check_count, damaged, parsing
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part
from torchep.readers.snapshots import Snapshots
from torchep.readers.table import Table

_CLOCKS = {
    "step": re.compile(r"(?i)\b(?:(?:time)?step|frame|i)\b[ :=\"]*(\d+)(?![.\d])"),
    "time": re.compile(r"(?i)\b(?:time\b|t *=)[ :=\"]*(-?\d+\.?\d*(?:e[+-]?\d+)?)"),
}


def tables(text: bytes, options: ReadOptions) -> Sequence[Table | Part]:
    lines = text.rstrip().split(b"\n")
    at = next(i for i, line in enumerate(lines) if line.strip())
    if _is_table(lines[at:]):
        return delimited.tables(text, options)
    counts, comments, rows = [], [], []
    with parsing("XYZ"):
        while at < len(lines):
            if not lines[at].strip():
                at += 1
                continue
            if not lines[at].strip().isdigit() or at + 2 + int(lines[at]) > len(lines):
                raise damaged("XYZ", f"line {at + 1} does not count the atoms that follow it")
            counts.append(int(lines[at]))
            check_contents(len(counts), 0)
            comments.append(lines[at + 1].decode())
            rows += lines[at + 2 : (at := at + 2 + counts[-1])]
        if len({_setting("Properties", comment) for comment in comments}) > 1:
            raise damaged("XYZ", "its columns change")
        names = _names(_setting("Properties", comments[0]) or _usual_properties(rows[0]))
        atoms = delimited.parse_block(rows, names, "XYZ", sum(counts))
        found = {name: [*map(mark.search, comments)] for name, mark in _CLOCKS.items()}
        clocks = {name: [float(m[1]) for m in ms if m] for name, ms in found.items() if all(ms)}
        boxes = np.zeros((len(counts), 4, 3))
        edges = [_setting("Lattice", comment).split() or ["0"] * 9 for comment in comments]
        boxes[:, :3] = np.array(edges, float).reshape(len(counts), 3, 3)
        flags = _setting("pbc", comments[0]).split() or ["T"] * 3
        periodic = tuple(bool(boxes.any()) and flags[axis][0] in "Tt1" for axis in range(3))
    return Snapshots("XYZ", atoms, np.array(counts), clocks, boxes, periodic).as_part()


def _is_table(lines: list[bytes]) -> bool:
    """Whether the text is only a table below the number of its rows and a header."""
    named = b"".join(lines[2:3]).lstrip()[:1].isalpha()
    if int(lines[0]) + 2 < len(lines):
        return len(lines[int(lines[0]) + 2].split()) > 1 and not named
    return not named and not re.search(rb"=|Timestep:", lines[1])


def _usual_properties(row: bytes) -> str:
    """Return the columns of a plain file. In a line of three words, the name or z is left out."""
    if len(words := row.split()) != 3:
        return "species:S:1:pos:R:3"
    return "pos:R:3" if re.match(rb"[-+]|\d*[.]", words[0]) else "species:S:1:pos:R:2"


def _setting(key: str, comment: str) -> str:
    """Return the value of a key=value pair, without quotation marks, brackets and commas."""
    found = re.search(rf'(?i)\b{key}\s*=\s*("[^"]*"|\[[-+.,\w\s\[\]]*\]|\S+)', comment)
    return re.sub(r'["\[\],]', " ", found[1]).strip() if found else ""


def _names(properties: str) -> list[str]:
    """Return a heading for each column, from triples such as pos:R:3."""
    words, names = properties.split(":"), list[str]()
    for name, count in zip(words[::3], map(int, words[2::3]), strict=True):
        check_count(len(names) + count, MAX_COLUMNS, "columns", "Write fewer properties.")
        several = "xyz"[:count] if name == "pos" else [f"{name}{i + 1}" for i in range(count)]
        names += several if count > 1 else [name]
    return names
