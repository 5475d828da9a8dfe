"""Telling a file's format from its first bytes, and opening it as tables."""

import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from torchep.errors import InputError
from torchep.readers.formats.unread import refuse_known
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part
from torchep.readers.table import Table

# The module of ``readers.formats`` for each beginning. The first that fits is used.
_FORMATS = {
    "npy": rb"\x93NUMPY",
    # The signature may follow a block of the writer's own, as it does MATLAB's.
    "hdf5": rb"(|.{512}|.{1024}|.{2048}|.{4096})\x89HDF\r\n\x1a\n",
    "matlab": rb"MATLAB (5\.0|7\.3)|.{124}\x00\x01IM",
    "archive": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1\x15",
    "tdms": rb"TDSm",
    "tiff": rb"II[*+]\x00|MM\x00[*+]",
    "gsd": rb"(\xdf\x65){4}",
    "gzipped": rb"\x1f\x8b",
    "text": rb"",
}
_HEAD_BYTES = 4104


def open_tables(path: Path, options: ReadOptions) -> Sequence[Table | Part]:
    """The tables of a file, whatever its extension says."""
    try:
        if not path.is_file():
            if path.is_dir():
                raise InputError("This is a folder. Name the files in it, such as folder/*.csv.")
            cause = "This is not a regular file" if path.exists() else "There is no such file"
            raise InputError(f"{cause}. Check the name.")
        if not (head := _head(path)):
            raise InputError("The file is empty. Check that the export finished.")
        if (name := _format(head)) == "text":
            refuse_known(head)
        return import_module(f"torchep.readers.formats.{name}").tables(path, options)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror or error}.") from error


def is_hdf5(path: Path) -> bool:
    try:
        return path.is_file() and _format(_head(path)) == "hdf5"
    except OSError:
        return False


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _format(head: bytes) -> str:
    return next(name for name, mark in _FORMATS.items() if re.match(mark, head, re.DOTALL))
