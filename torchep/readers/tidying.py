"""Bringing a table of cells into the form of one row for each point, and nothing else."""

from typing import Any

import numpy as np
import pandas as pd

from torchep.readers import guess
from torchep.readers.arrays import array_table
from torchep.readers.cells import MISSING, CellTable
from torchep.readers.dates import add_calendar
from torchep.readers.guards import counted
from torchep.readers.lost import note_unmatched
from torchep.readers.names import BOOKKEEPING
from torchep.readers.options import ReadOptions, switched_off
from torchep.readers.summaries import drop_summaries
from torchep.readers.table import Table


def tidied(table: Any, options: ReadOptions) -> Table:
    """Blank the words for a lost point, drop summary rows, join dates, and apply the axes."""
    words = [m for m in options.missing or () if isinstance(m, str) and not switched_off(m)]
    if words:
        found = table.blank(words) | MISSING | {"inf", "-inf"}
        note_unmatched(table, [word for word in words if word not in found])
    states = options.state_column is not None
    if not table.exact:
        _split_at_headers(table)
        drop_summaries(table, states)
    if options.axes == ("time", "batch"):
        return _columns_as_tracks(table, options)
    if options.axes in (None, ("time", "dim"), ("time",)):
        if not (table.exact or table.poses):
            add_calendar(table, options)
        return table
    # A column that names or numbers the rows becomes no frame.
    columns = [c for c in range(len(table.headings)) if table.kind(c) not in BOOKKEEPING]
    numeric = [c for c in columns if table.is_numeric(c)]
    if states and not numeric and options.axes == ("batch", "time"):
        cells = np.column_stack([table.series[c].to_numpy(object) for c in columns])
        turned: Table = CellTable([""], [pd.Series(cells.ravel())], table.format)
        turned.lengths = np.full(table.rows, len(columns))
    else:
        matrix = table.numbers(numeric or [0], 0, table.rows)
        turned = array_table({"": matrix}, table.format, options)
    turned.stated, turned.notes = table.stated, table.notes
    return turned


def _split_at_headers(table: CellTable) -> None:
    """Begin a new track wherever the header comes again, as it does in files that were joined."""
    named = [(table.series[c], heading) for c, heading in enumerate(table.headings) if heading]
    if not named or len(table.lengths) > 1 or any(s.dtype.kind != "O" for s, _ in named):
        return
    headers = np.all([s.astype(str).str.strip() == heading for s, heading in named], 0)
    if headers.any() and not headers.all():
        parts = np.cumsum(headers)[~headers]
        table.keep_rows(~headers)
        table.lengths = np.unique(parts, return_counts=True)[1]
        table.notes.append(f"Began a new track at {counted(headers.sum(), 'repeated header')}.")


def _columns_as_tracks(table: CellTable, options: ReadOptions) -> Table:
    """Stack the columns. A time or frame column serves all of them."""
    asked = (table.find_key(options, option) for option in ("time_column", "frame_column"))
    keys = [c for c in asked if c is not None]
    keys += [c for c in table.unused(keys) if table.kind(c) in ("time", "frame")]
    columns = [table.find(name, "columns") for name in options._named_columns]
    if not columns:
        columns = [c for c in table.unused(keys) if table.kind(c) not in BOOKKEEPING]
        # States may be words, but then most of the columns hold words.
        numeric = [c for c in columns if table.is_numeric(c)]
        columns = numeric if len(numeric) > len(columns) / 2 else columns
        if columns[1:] and columns[0] == 0 and table.is_clean(0):
            keys += [0] if guess.is_clock(table.column(0), np.zeros(table.rows)) else []
    columns = [c for c in columns if c not in keys] or [0]
    table.note_unused([*columns, *keys])
    return table.stacked(columns, keys)
