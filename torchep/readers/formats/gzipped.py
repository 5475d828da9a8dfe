"""Text compressed with gzip. It is measured a piece at a time before any of it is kept."""

import gzip
from collections.abc import Sequence
from pathlib import Path

from torchep.errors import InputError
from torchep.readers.formats.text import text_tables
from torchep.readers.formats.unread import refuse_known
from torchep.readers.guards import check_unpacked, parsing
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part
from torchep.readers.table import Table

_PIECE_BYTES = 2**20


def tables(path: Path, options: ReadOptions) -> Sequence[Table | Part]:
    packed, size = path.stat().st_size, 0
    with parsing("gzip"), gzip.open(path) as file:
        while piece := file.read(_PIECE_BYTES):
            check_unpacked(size := size + len(piece), packed)
        file.seek(0)
        raw = file.read(size)
    refuse_known(raw[:4096])
    if raw.startswith((b"\x93NUMPY", b"\x89HDF", b"MATLAB ", b"PK\x03", b"TDSm", b"\x1f\x8b")):
        raise InputError("The gzip file holds a binary format, not text. Unpack it first.")
    return text_tables(raw, options)
