"""SLEAP's analysis files: one array of all tracks, nodes and frames, and the nodes' names."""

from torchep.readers.arrays import ArrayTable, stated_beside
from torchep.readers.formats.hdf5_index import Index
from torchep.readers.formats.unread import unread
from torchep.readers.guards import damaged, listing
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table, check_size
from torchep.readers.views import flattened

# The orders of the axes in files that do not state theirs. The first is SLEAP's default.
_ORDERS = (
    ("track", "xy", "node", "frame"),
    ("frame", "node", "xy", "track"),
    ("frame", "track", "node", "xy"),
)
_AXES = {"track": "batch", "frame": "time", "node": "dim", "xy": "dim"}


def table(index: Index, options: ReadOptions) -> Table | None:
    if {"frames/frame_idx", "instances/frame_id"} <= index.arrays.keys():
        raise unread("a SLEAP project", "Export it with sleap-convert --format analysis")
    tracks, nodes = index.arrays.get("tracks"), index.texts.get("node_names")
    if tracks is None or not nodes or len(tracks.shape) != 4 or options.axes or options.array:
        return None
    known = {"xy": 2, "node": len(nodes), "track": len(index.texts.get("track_names", []))}
    stated = index.texts.get("tracks/dims")
    if stated and sorted(stated) != sorted(_AXES):
        raise damaged("SLEAP", f"it calls its axes {listing(stated, 8)}")
    orders = [stated] if stated else _ORDERS
    sizes = [dict(zip(order, tracks.shape, strict=True)) for order in orders]
    fitting = [size for size in sizes if all(size[a] == n for a, n in known.items() if n)]
    if not fitting or tracks.dtype.kind != "f":
        return None
    size = max(fitting, key=lambda size: size["frame"])
    check_size(size["track"], size["track"] * size["frame"], 3 * len(nodes))
    order = list(size)
    poses = [("", node, axis) for node in nodes for axis in "xy"]
    if order.index("xy") < order.index("node"):
        poses = poses[::2] + poses[1::2]
    sources = [flattened(tracks, [_AXES[axis] for axis in order])]
    order.remove("xy")
    if sorted(own := index.texts.get("point_scores/dims", [])) == sorted(order):
        order = own
    scores = index.arrays.get("point_scores")
    if scores is not None and scores.shape == tuple(size[axis] for axis in order):
        sources.append(flattened(scores, [_AXES[axis] for axis in order]))
        poses += [("", node, "likelihood") for node in nodes]
    headings = [f"{node}_{axis}" for _, node, axis in poses]
    found = ArrayTable(headings, sources, [size["frame"]] * size["track"], "SLEAP")
    found.poses, found.array = poses, "tracks"
    found.stated = stated_beside(index.arrays, ["tracks"])
    return found
