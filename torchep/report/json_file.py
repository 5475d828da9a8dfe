"""report.json: from a report to plain values, and back with every type checked."""

import json
import math
from pathlib import Path
from typing import Any

from torchep.errors import damage_errors
from torchep.results import Result
from torchep.typed_values import field_types, members, plain
from torchep.versions import check_format_version

FORMAT_VERSION = 1
MAX_BYTES = 2**26
MAX_NESTING = 32
REMEDY = "Restore it from a copy, or run the estimate again."
_NOT_STORED = ("field", "curves", "true_force")
_KEYS = [name for name in field_types(Result) if name not in _NOT_STORED]
# Keys that joined this version of the format after its first release, so that a file may lack them.
_ADDED = (
    "verdict",
    "markov",
    "per_unit",
    "in_time",
    "witness",
    "shares",
    "power",
)


def encode(report: Result) -> dict[str, Any]:
    parts = {name: plain(getattr(report, name)) for name in _KEYS}
    if None in (parts["entropy_production"]["ci95"] or ()):
        parts["entropy_production"]["ci95"] = None
    return {"format_version": FORMAT_VERSION, **parts}


def to_json(report: Result) -> str:
    return json.dumps(encode(report), indent=2, allow_nan=False)


def read(path: Path) -> dict[str, Any]:
    """The arguments of the report that ``path`` holds. Keys that are not known are passed over."""
    with damage_errors(path, "valid JSON of a torchep report", REMEDY, MAX_BYTES):
        stored = json.loads(path.read_bytes())
        check_format_version(path, stored, FORMAT_VERSION)
        _check_values(stored, MAX_NESTING)
        known = {name: stored[name] for name in _KEYS if name in stored}
        parts = members(Result, known, optional=_NOT_STORED + _ADDED, strict=True)
        data = parts["data"]
        if data.dt <= 0 or data.dimensions < 1 or len(data.columns) not in (0, data.dimensions):
            raise ValueError("data has an impossible dt or number of coordinates")
    return parts


def _check_values(value: object, depth: int) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("it holds a number that is not finite")
    if isinstance(value, dict | list):
        if depth == 0:
            raise ValueError(f"it is nested more than {MAX_NESTING} deep")
        for item in value.values() if isinstance(value, dict) else value:
            _check_values(item, depth - 1)
