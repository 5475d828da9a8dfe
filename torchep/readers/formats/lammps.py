"""LAMMPS's text output: tables of ``fix ave/time``, and dumps of atoms."""

import re

import numpy as np

from torchep.errors import InputError
from torchep.readers.formats.delimited import parse_below, parse_block
from torchep.readers.formats.unread import unread
from torchep.readers.guards import check_contents, damaged, parsing
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part
from torchep.readers.snapshots import Snapshots
from torchep.readers.table import Table

_TIME_UNITS = {
    b"real": "fs",
    b"metal": "ps",
    b"si": "s",
    b"cgs": "s",
    b"micro": "us",
    b"nano": "ns",
}
# Each axis is periodic, or has two faces that are fixed or shrink-wrapped. Old dumps have no flags,
# and some writers put them before the tilts.
_FLAGS = r"( (pp|[fsm]{2})){3}"
_BOUNDS = re.compile(rf"BOUNDS(( xy xz yz| abc origin)?({_FLAGS})?|{_FLAGS} xy xz yz)")


def tables(text: bytes, options: ReadOptions) -> list[Table]:
    """The last of the comments at the top names the columns."""
    comments = re.findall(rb"(?m)^#(.*)", re.split(rb"(?m)^[^#\n]", text, maxsplit=1)[0])
    if any(b"Number-of-" in line for line in comments):
        raise unread(
            "a LAMMPS table with a block of rows for each time step",
            "Write one row for each step, with fix ave/time in scalar mode",
        )
    names = next(line for line in reversed(comments) if line.strip()).decode().split()
    table = parse_below(text, b"#", names, "LAMMPS table")
    table.kinds[0] = "frame"
    table.split_at_restarts(0)
    return [table]


def dump_tables(text: bytes, options: ReadOptions) -> list[Part]:
    """Read a text dump, in which each atom is a track."""
    check_contents(text.count(b"ITEM: ") // 4, 0)
    # For each item, the rest of its title and the lines below it, in every snapshot.
    items: dict[str, list[tuple[list[str], bytes]]] = {}
    for block in text.split(b"ITEM: ")[1:]:
        title, _, lines = block.partition(b"\n")
        name, *words = title.decode().split() or [""]
        items.setdefault(name, []).append((words, lines))
    with parsing("LAMMPS dump"):
        counts = [int(lines) for _, lines in items["NUMBER"]]
        names, rows = items["ATOMS"][0][0], [lines for _, lines in items["ATOMS"]]
        if counts != [len(lines.split()) / len(names) for lines in rows]:
            raise damaged("LAMMPS dump", "a snapshot does not hold the atoms that it declares")
        if "id" not in names or any(words != names for words, _ in items["ATOMS"]):
            raise unread(
                "a LAMMPS dump without atom ids, or with changing columns",
                "Write it with dump custom and the columns id xu yu zu",
            )
        unit = _TIME_UNITS.get(items["UNITS"][0][1].strip()) if "UNITS" in items else None
        clocks = {
            heading: [float(lines) for (_, lines), _ in zip(items[item], counts, strict=True)]
            for item, heading in (
                ("TIMESTEP", "step"),
                ("TIME", "time" + f" ({unit})" * bool(unit)),
            )
            if item in items
        }
        atoms = parse_block([b"".join(rows)], names, "LAMMPS dump", sum(counts))
        boxes = np.array([_box(*box) for box in items["BOX"]]).reshape(len(counts), 4, 3)
        flags = re.search(_FLAGS, " ".join(items["BOX"][0][0]))
        periodic = tuple(flag == "pp" for flag in flags[0].split()) if flags else (False,) * 3
    return Snapshots("LAMMPS dump", atoms, np.array(counts), clocks, boxes, periodic).as_part()


def _box(words: list[str], lines: bytes) -> np.ndarray:
    """Return the three edges and the origin of a box, from any of the ways to write its bounds."""
    if not _BOUNDS.fullmatch(title := " ".join(words)):
        raise InputError(
            f"The LAMMPS dump has the line {'ITEM: BOX ' + title[:60]!r}, which does not say where "
            "the box is periodic. It needs three boundary flags, each pp or two of the letters f, "
            "s and m, as in 'pp pp fs'. Correct the line, or write the dump again."
        )
    rows = np.array(lines.split(), float).reshape(3, -1)
    if "abc" in words:
        return np.vstack([rows[:, :3], rows[:, 3]])
    # A tilt that is announced and not given is unknown, and so not zero.
    xy, xz, yz = rows[:, 2] if rows.shape[1] > 2 else np.full(3, np.nan if "xy" in words else 0)
    # The bounds of a tilted box are those of the upright box around it.
    reach = np.array([[0, xy, xz, xy + xz], [0, yz, 0, 0], [0, 0, 0, 0]])
    low, high = rows[:, 0] - reach.min(1), rows[:, 1] - reach.max(1)
    return np.vstack([np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low])
