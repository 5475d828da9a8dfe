"""curves.safetensors: the arrays that the plots draw."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from torchep.errors import damage_errors
from torchep.report.json_file import REMEDY
from torchep.results import Curve, Curves, DissipationMap
from torchep.typed_values import alternatives, field_types
from torchep.versions import check_format_version

FORMAT_VERSION = 1
MAX_BYTES = 2**30
_LINES = [name for name, hint in field_types(Curves).items() if Curve in alternatives(hint)]
_ARRAYS = [name for name, hint in field_types(Curves).items() if np.ndarray in alternatives(hint)]
_FIELD_KINDS = (None, "built_in", "module")


def write(path: Path, curves: Curves, field_kind: str | None) -> None:
    """``field_kind`` records what field lies beside the file, so that its loss is noticed."""
    named: dict[str, Any] = {name: getattr(curves, name) for name in _ARRAYS}
    for name in _LINES:
        if (curve := getattr(curves, name)) is not None:
            named |= {f"{name}.{part}": values for part, values in vars(curve).items()}
    if (grid := curves.map) is not None:
        named |= {"map.density": grid.density, "map.dissipation": grid.dissipation}
        named |= {f"map.edges.{axis}": edges for axis, edges in enumerate(grid.edges)}
    arrays = {k: np.ascontiguousarray(v, np.float64) for k, v in named.items() if v is not None}
    header = {
        "format_version": FORMAT_VERSION,
        "history_axis": curves.history_axis,
        "map_coordinates": [int(i) for i in grid.coordinates] if grid else [],
        "field": field_kind,
        "sha256": _digest(arrays),
    }
    path.write_bytes(safetensors.numpy.save(arrays, {"torchep.curves": json.dumps(header)}))


def read(path: Path, dimensions: int) -> tuple[Curves, str | None]:
    """The curves, and the kind of field that was saved with them."""
    with damage_errors(path, "the curves of a torchep report", REMEDY, MAX_BYTES):
        with safetensors.safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {}).get("torchep.curves", "{}"))
            arrays = {name: np.array(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
        check_format_version(path, header, FORMAT_VERSION)
        _require(header["sha256"] == _digest(arrays), "its checksum is wrong")
        _require(all(a.dtype == np.float64 for a in arrays.values()), "an array is not float64")
        _require(header["field"] in _FIELD_KINDS, "the kind of field is unknown")
        return _assemble(arrays, header, dimensions), header["field"]


def _assemble(arrays: dict[str, np.ndarray], header: dict[str, Any], dimensions: int) -> Curves:
    parts: dict[str, Any] = {name: arrays.get(name) for name in _ARRAYS}
    shapes: dict[str, tuple[int, ...]] = {"centre": (dimensions,), "pair_rates": (dimensions,) * 2}
    if "entropies" in arrays:
        shapes["entropies"] = (arrays["entropies"].size,)
    if (image := arrays.get("image")) is not None:
        _require(image.ndim in (1, 2) and image.size > 0, "the image has no sites")
    if "pair_field" in arrays:
        kinds, points = len(arrays["pair_field"]), arrays["pair_distances"].size
        shapes |= {"pair_field": (kinds, kinds, 2, points), "pair_distances": (points,)}
    for name in _LINES:
        if f"{name}.x" in arrays:
            x, y = arrays[f"{name}.x"], arrays[f"{name}.y"]
            parts[name] = Curve(x, y, arrays.get(f"{name}.stderr"))
            shapes |= {f"{name}.{part}": (x.size,) for part in ("x", "y", "stderr")}
    if coordinates := tuple(header["map_coordinates"]):
        known = all(type(i) is int and 0 <= i < dimensions for i in coordinates)
        _require(known and len(coordinates) <= 2, "the map's coordinates are not in the data")
        edges = tuple(arrays[f"map.edges.{axis}"] for axis in range(len(coordinates)))
        _require(all(e.ndim == 1 and len(e) > 2 for e in edges), "the map has no bins")
        _require(all(np.isfinite(e).all() for e in edges), "the map's edges are not finite")
        bins = tuple(len(e) - 1 for e in edges)
        shapes |= dict.fromkeys(("map.density", "map.dissipation"), bins)
        shapes |= dict.fromkeys(("field_samples", "force_samples"), (*bins, len(bins)))
        density, dissipation = arrays["map.density"], arrays["map.dissipation"]
        parts["map"] = DissipationMap(coordinates, edges, density, dissipation)
    for name in shapes.keys() & arrays.keys():
        _require(arrays[name].shape == shapes[name], f"{name} has the wrong shape")
    return Curves(history_axis=str(header["history_axis"]), **parts)


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise ValueError(cause)


def _digest(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()
