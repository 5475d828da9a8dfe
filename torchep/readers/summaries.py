"""Rows of totals and means, which spreadsheets and ImageJ add below the data."""

import re

import numpy as np

from torchep.readers.cells import CellTable
from torchep.readers.guards import counted, listing

SUMMARY = re.compile(
    r"(?:.*\W)?(?:sub)?totals?:?|(?:sum|mean|average|avg|median|sd|std|stdev|std\.? ?dev\.?|sem|"
    r"standard deviation|variance|min|minimum|max|maximum|count)[:.]?",
    re.IGNORECASE,
)
_LAST_ROWS = 12
# A total or a mean is met within this share of the column's spread.
_ROUNDING = 0.005


def drop_summaries(table: CellTable, states: bool) -> None:
    """Drop rows that are called a summary, and a last row that is one by its values.

    Any word may be the name of a state, so in a table of ``states`` only the last rows count.
    """
    summary = np.zeros(table.rows, bool)
    for c, series in enumerate(table.series):
        if series.dtype.kind != "O":
            continue
        # In any column but the first, such a word is a remark unless it ends the table.
        anywhere = c == 0 and not states
        start = 0 if anywhere else max(table.rows - _LAST_ROWS, 0)
        codes, words = series.iloc[start:].astype(str).factorize()
        counts = np.bincount(codes[codes >= 0], minlength=len(words))
        # A mouse called Max has many rows.
        rare = counts <= (max(table.rows // 20, 1) if anywhere else 1)
        called = [
            bool(r and SUMMARY.fullmatch(w.strip())) for r, w in zip(rare, words, strict=True)
        ]
        found = np.array([*called, False])[codes]
        found[1:] &= np.diff(codes) != 0
        found[:-1] &= np.diff(codes) != 0
        summary[start:] |= found if anywhere else np.logical_and.accumulate(found[::-1])[::-1]
    if not summary.any() and not states:
        summary[-1] = _sums_up(table)
    if summary.any() and not summary.all():
        places = listing((table.place(row) for row in np.flatnonzero(summary)[:1000]), 4)
        table.notes.append(f"Dropped {counted(summary.sum(), 'summary row')}: {places}.")
        table.keep_rows(~summary)


def _sums_up(table: CellTable) -> bool:
    """Whether the last row holds the total, or the mean, of each column of measurements."""
    totals, means = [], []
    for series in table.series if table.rows > _LAST_ROWS else ():
        if series.dtype.kind != "f":
            continue
        values = series.to_numpy(np.float64, na_value=np.nan)
        last, above = values[-1], values[:-1][np.isfinite(values[:-1])]
        if np.isfinite(last) and (above % 1).any() and (spread := above.std()):
            totals.append(abs(last - above.sum()) < _ROUNDING * spread * len(above) ** 0.5)
            means.append(abs(last - above.mean()) < _ROUNDING * spread)
            if not (all(totals) or all(means)):
                return False
    return len(totals) >= 2
