"""TrackMate's XML: the saved session, and the simpler "Export tracks to XML file"."""

from array import array
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchep.errors import InputError
from torchep.readers.cells import from_dataframe
from torchep.readers.formats.safe_xml import walk_xml
from torchep.readers.formats.unread import unread
from torchep.readers.guards import counted, damaged, parsing
from torchep.readers.options import ReadOptions
from torchep.readers.stated import stated_by
from torchep.readers.table import Table

# The numbers that are kept of each element.
_KEPT = {
    "detection": ("t", "x", "y", "z"),
    "Spot": ("ID", "FRAME", "POSITION_T", "POSITION_X", "POSITION_Y", "POSITION_Z"),
    "Edge": ("SPOT_SOURCE_ID", "SPOT_TARGET_ID"),
    "TrackID": ("TRACK_ID",),
}


class _Document:
    """For each kept element, its numbers and the track that it lies in."""

    def __init__(self, text: bytes) -> None:
        self.values: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self.settings: dict[str, str] = {}
        self.track = 0.0
        walk_xml(text, self._open)

    def rows(self, element: str) -> pd.DataFrame:
        columns = ["track", *_KEPT[element]]
        values = np.array(self.values[element]).reshape(-1, len(columns))
        return pd.DataFrame(values, columns=columns)

    def _open(self, name: str, attributes: dict[str, str], depth: int) -> None:
        if depth == 1 and name not in ("TrackMate", "Tracks"):
            raise unread("XML that TrackMate did not write", "Export the table of spots as CSV")
        if name in ("Tracks", "Model"):
            self.settings = {key.lower(): value for key, value in attributes.items()}
        elif name in ("particle", "Track"):
            self.track = float(attributes.get("TRACK_ID", self.track + 1))
        elif name in _KEPT:
            numbers = [float(attributes.get(key, "nan")) for key in _KEPT[name]]
            self.values[name].extend([self.track, *numbers])


def tables(text: bytes, options: ReadOptions) -> list[Table]:
    notes: list[str] = []
    with parsing("XML"):
        document = _Document(text)
        spots = document.rows("detection").rename(columns={"t": "frame"})
        if spots.empty:
            spots = _linked_spots(document, notes)
    table = from_dataframe(spots.dropna(axis=1, how="all"), "TrackMate XML")
    table.notes += notes
    settings = document.settings
    time_unit = settings.get("timeunits", "")
    length_unit = settings.get("spatialunits") or settings.get("spaceunits", "")
    units = {"time": time_unit, **dict.fromkeys("xyz", length_unit)}
    table.units = [units.get(table.kind(c) or "", "") for c in range(len(table.headings))]
    if not time_unit.startswith("frame"):
        table.stated = stated_by("frameInterval", settings.get("frameinterval"), time_unit)
    return [table]


def _linked_spots(document: _Document, notes: list[str]) -> pd.DataFrame:
    """The spots of the visible tracks. Each branch of a track becomes a track of its own."""
    spots, edges, visible = map(document.rows, ("Spot", "Edge", "TrackID"))
    if not visible.empty:
        edges = edges[edges.track.isin(visible.TRACK_ID)]
    if edges.empty:
        raise InputError("The TrackMate file holds no tracks. Link the spots, and save it again.")
    ends = np.array([pd.Index(spots.ID).get_indexer(edges[key]) for key in _KEPT["Edge"]])
    if ends.min() < 0:
        raise damaged("XML", "a link names a spot that is not there")
    earlier, later = np.take_along_axis(ends, spots.FRAME.to_numpy()[ends].argsort(0), 0)
    single = (np.bincount(earlier)[earlier] == 1) & (np.bincount(later)[later] == 1)
    links = (np.ones(single.sum()), (earlier[single], later[single]))
    graph = sparse.coo_matrix(links, shape=(len(spots), len(spots)))
    spots["track"] = connected_components(graph, directed=False)[1]
    if not single.all():
        notes.append(
            f"Broke tracks where they split or merge, at {counted((~single).sum(), 'link')}."
        )
    tracked = np.unique(ends)
    if unused := len(spots) - len(tracked):
        notes.append(f"Dropped {counted(unused, 'spot')} outside the visible tracks.")
    return spots.iloc[tracked].drop(columns="ID").reset_index(drop=True)
