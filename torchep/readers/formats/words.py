"""Text without numbers: the names of states, one to a line, perhaps beside other words."""

import csv
import io
import re

import numpy as np
import pandas as pd

from torchep.readers.cells import CellTable
from torchep.readers.guards import counted, parsing
from torchep.readers.stated import stated_in_text


def word_table(text: bytes, empty: frozenset[str]) -> CellTable:
    """Parse UTF-8. The first row is a header if it says "state", or none of its words recurs."""
    stated = stated_in_text(re.findall(r"(?m)^[ \t]*#.*", text[: 2**16].decode(errors="ignore")))
    text = re.sub(rb"(?m)^[ \t]*(#|```).*\n?", b"", text).strip(b"\n")
    last = text.rpartition(b"\n")[2].decode()
    separator = next((mark for mark in "\t;" if mark in last), ",")
    with parsing("text"):
        *top, bottom = (
            [cell.casefold() for cell in next(csv.reader([line], delimiter=separator)) if cell]
            for line in [*text[: 2**16].decode(errors="ignore").split("\n")[:10], last]
        )
        # Titles above the header would pass for states. They fill fewer cells than the rows do.
        full = (i for i, row in enumerate(top) if len(row) >= len(bottom))
        titles = next((i for i, row in enumerate(top) if "state" in row), next(full, 0))
        frame = pd.read_csv(
            io.BytesIO(text.split(b"\n", titles)[-1]),
            sep=separator,
            header=None,
            dtype=str,
            na_values=empty,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=len(bottom) > 1,
        )
    named = "state" in top[titles]
    header = int(named or not (frame.iloc[1:] == frame.iloc[0]).to_numpy().any())
    headings = frame.iloc[0].fillna("").tolist() if header else [""] * frame.shape[1]
    series = [frame[column].iloc[header:] for column in frame]
    table = CellTable(headings, series, "text", np.arange(header, len(frame)) + titles + 1)
    table.stated = stated
    if titles:
        table.notes.append(f"Skipped {counted(titles, 'line')} above the table.")
    if header and not named:
        table.notes.append("The first row does not come again, and was taken as a header.")
    return table
