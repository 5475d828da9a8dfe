"""A comparison's folder: who may write to it, and its files."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchep.atomic import atomic_path, write_text
from torchep.comparison import page, wording
from torchep.errors import InputError, damage_errors
from torchep.sweeps.folder import locked
from torchep.sweeps.objects import is_own
from torchep.sweeps.tables import Row, write_csv
from torchep.typed_values import convert, plain
from torchep.versions import check_format_version

FORMAT_VERSION = 1
RECORD = "comparison.json"
_TABLES = {"table": "recordings.csv", "groups": "groups.csv", "differences": "differences.csv"}
_MAX_RECORD_BYTES = 2**28


@contextmanager
def claimed(out: Any, inputs: str, overwrite: bool) -> Iterator[Path]:
    """Lock the folder for a comparison whose data and options have the hash ``inputs``."""
    if not isinstance(out, str | os.PathLike) or out == "":
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    folder = Path(out).expanduser().absolute()
    with locked(folder, "comparison", lambda: (folder / RECORD).exists()):
        if not (folder / RECORD).exists():
            _write(folder, {"inputs": None})
        elif _read(folder).get("inputs") not in (None, inputs) and not overwrite:
            raise InputError(
                f"{folder} holds a finished comparison, and the recordings, the options or the "
                "version of torchep have changed since. Choose another folder, or pass --overwrite "
                "(overwrite=True), which estimates only what has changed."
            )
        yield folder


def recorded(options: dict[str, Any], reading: dict[str, Any]) -> Row:
    """Return the options as plain values, with the name of its class for a module."""
    named = {key: type(v).__name__ if is_own(key, v) else v for key, v in options.items()}
    return {"options": plain(named | reading)}


def save(folder: Path, inputs: str, document: Row) -> None:
    """Write every file, and the record last. Until then, an earlier record stays and loads."""
    pictures = page.pictures(document, ("png", "pdf"))
    for kind, content in pictures.items():
        with atomic_path(folder / f"comparison.{kind}") as scratch:
            scratch.write_bytes(content)
    write_text(folder / "comparison.html", page.whole(document, pictures["png"]))
    for key, name in _TABLES.items():
        if document[key]:
            write_csv(folder / name, document[key])
        else:
            (folder / name).unlink(missing_ok=True)
    _write(folder, {"inputs": inputs, **document})


def load(folder: Path) -> Row:
    if (record := _read(folder)).get("inputs") is None:
        raise InputError(f"The comparison in {folder} is unfinished. Run it again, to go on.")
    rows = list[dict[str, bool | int | float | str | None]]
    with _damage(folder):
        document = {key: convert(record[key], rows, key, strict=True) for key in _TABLES}
        document["notes"] = convert(record["notes"], list[str], "notes", strict=True)
        document |= {key: dict(record[key]) for key in ("settings", "versions")}
        wording.text(document)
    return document


def _read(folder: Path) -> Row:
    with _damage(folder):
        record = json.loads((folder / RECORD).read_bytes())
        check_format_version(folder / RECORD, record, FORMAT_VERSION)
    return record


def _write(folder: Path, content: Row) -> None:
    record = plain({"format_version": FORMAT_VERSION, **content})
    write_text(folder / RECORD, json.dumps(record, indent=2) + "\n")


def _damage(folder: Path) -> Any:
    remedy = "Restore it from a copy, or compare again in another folder."
    return damage_errors(folder / RECORD, "a comparison's record", remedy, _MAX_RECORD_BYTES)
