"""QuB's .dwt files: each ``Segment:`` line has lines with a class and its dwell time in ms."""

import re

import numpy as np

from torchep.readers.formats.delimited import parse_below
from torchep.readers.guards import check_contents, damaged
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table


def tables(text: bytes, options: ReadOptions) -> list[Table]:
    check_contents(text.count(b"Segment:"), 0)
    counts = [int(n) for n in re.findall(rb"Segment:\s*\d+\s+Dwells:\s*(\d{1,12})", text)]
    table = parse_below(text, b"Segment:", ["state", "dwell (ms)"], "QuB dwt")
    if sum(counts) != table.rows:
        raise damaged("QuB", "its segments do not hold the dwells that they declare")
    table.lengths, table.stated = np.array([count for count in counts if count]), []
    return [table]
