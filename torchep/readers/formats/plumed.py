"""PLUMED's COLVAR files: ``#! FIELDS`` names the columns, and ``#! SET`` gives their periods."""

import math
import re

from torchep.errors import InputError
from torchep.readers.cells import to_number
from torchep.readers.formats.delimited import parse_below
from torchep.readers.guards import excerpt, listing
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table

# What a bias reports about itself, beside the collective variables.
_BIAS = re.compile(r".*\.(r?bias|rct|work|force2|zed|neff|nker)")


def tables(text: bytes, options: ReadOptions) -> list[Table]:
    headers = {tuple(line.decode().split()) for line in re.findall(rb"#!\s*FIELDS(.*)", text)}
    if len(headers) > 1:
        raise InputError(
            "The PLUMED file lists different FIELDS after a restart. Split it at those lines."
        )
    table = parse_below(text, b"#", list(headers.pop()), "PLUMED")
    settings = dict(re.findall(r"#!\s*SET\s+(\S+)\s+(\S+)", text[: 2**16].decode(errors="ignore")))
    for column, name in enumerate(table.headings):
        if ends := [settings[key] for key in (f"min_{name}", f"max_{name}") if key in settings]:
            table.periods[column] = _number(ends[-1]) - _number(ends[0])
            if not 0 < table.periods[column] < math.inf:
                raise InputError(
                    f"The range of {excerpt(name)}, {listing(ends)}, gives no period. Write its "
                    "min and max as numbers in the #! SET lines."
                )
        if _BIAS.fullmatch(name):
            table.kinds[column] = "feature"
    if table.kind(0) == "time":
        table.split_at_restarts(0)
    return [table]


def _number(text: str) -> float:
    """Return a number as PLUMED writes it, such as 1.5, 2*pi or -pi/2, or else NaN."""
    value, pieces = 1.0, re.split(r"([*/])", re.sub(r"(?<=[\d.])pi", "*pi", text.lower()))
    for operator, piece in zip(["*", *pieces[1::2]], pieces[::2], strict=True):
        number = to_number(piece.replace("pi", repr(math.pi)))
        if number is None or (operator == "/" and not number):
            return math.nan
        value = value * number if operator == "*" else value / number
    return value
