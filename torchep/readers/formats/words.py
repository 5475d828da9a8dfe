"""Text without numbers: the names of states, one to a line, perhaps beside other words."""

import io
import re

import numpy as np
import pandas as pd

from torchep.readers.cells import CellTable
from torchep.readers.guards import parsing
from torchep.readers.stated import stated_in_text


def word_table(text: bytes, empty: frozenset[str]) -> CellTable:
    """Parse UTF-8. The first row is a header if none of its words comes again in its column."""
    stated = stated_in_text(re.findall(r"(?m)^[ \t]*#.*", text[: 2**16].decode(errors="ignore")))
    text = re.sub(rb"(?m)^[ \t]*(#|```).*\n?", b"", text).strip(b"\n")
    # Titles above the header would pass for states.
    text = re.sub(rb'(?i)\A(.*\n){1,9}?(?="?state"?\n)', b"", text)
    top = text.partition(b"\n")[0]
    with parsing("text"):
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=next((mark for mark in "\t;" if mark.encode() in top), ","),
            header=None,
            dtype=str,
            na_values=empty,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    header = int(not (frame.iloc[1:] == frame.iloc[0]).to_numpy().any())
    headings = frame.iloc[0].fillna("").tolist() if header else [""] * frame.shape[1]
    series = [frame[column].iloc[header:] for column in frame]
    table = CellTable(headings, series, "text", np.arange(header, len(frame)) + 1)
    table.stated = stated
    if header:
        table.notes.append("The first row does not come again, and was taken as a header.")
    return table
