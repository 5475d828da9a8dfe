"""Numeric arrays of a MATLAB v5 file, including those in structs and cells.

scipy.io.loadmat trusts the sizes and type codes in a file, so a damaged one can crash the process
or exhaust its memory. This reader checks each against the bytes that are there.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchep.readers.arrays import array_table
from torchep.readers.guards import check_contents, check_loaded, check_unpacked, damaged, parsing
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200


def tables(path: Path, options: ReadOptions) -> list[Table]:
    check_loaded(path.stat().st_size)
    return [array_table(_arrays(path.read_bytes()), "MATLAB v5", options)]


def _arrays(data: bytes) -> dict[str, np.ndarray]:
    """Arrays by path: ``s.x`` is "s/x", and ``c{2}`` is "c/2"."""
    if data[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise damaged("MATLAB", "its header is not that of version 5")
    reader = _Reader("<" if data[126:128] == b"IM" else ">", len(data))
    with parsing("MATLAB"):
        for code, content in reader.elements(memoryview(data)[128:]):
            if code == _COMPRESSED:
                code, content = reader.inflate(content)
            reader.matrix(code, content, None, 0)
    return reader.arrays


class _Reader:
    def __init__(self, order: str, file_size: int) -> None:
        self.order, self.file_size = order, file_size
        self.arrays: dict[str, np.ndarray] = {}
        self.unpacked = self.entries = 0

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            code, size = struct.unpack_from(f"{self.order}II", data, at)
            if code >> 16:  # Up to four bytes share their tag's eight.
                yield code & 0xFFFF, data[at + 4 : at + 4 + min(code >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise damaged("MATLAB", "a variable is longer than what is left of the file")
            yield code, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if code == _COMPRESSED else -size % 8)

    def inflate(self, packed: memoryview) -> tuple[int, memoryview]:
        stream = zlib.decompressobj()
        code, size = struct.unpack(f"{self.order}II", stream.decompress(packed, 8))
        self.unpacked += size
        check_unpacked(self.unpacked, self.file_size)
        content = stream.decompress(stream.unconsumed_tail, size + 8)
        if not stream.eof or len(content) < size:
            raise damaged("MATLAB", "a compressed variable has the wrong length")
        return code, memoryview(content)[:size]

    def numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        if element[0] not in _TYPES:
            raise damaged("MATLAB", f"unknown type {element[0]}")
        return np.frombuffer(element[1], self.order + _TYPES[element[0]])

    def matrix(self, code: int, data: memoryview, path: str | None, depth: int) -> None:
        self.entries += 1
        check_contents(self.entries, depth)
        if code != _MATRIX:
            raise damaged("MATLAB", f"type {code} stands where a variable should")
        if len(data) == 0:
            return
        parts = self.elements(data)
        flags = int(self.numbers(next(parts))[0])
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, *_NUMERIC):
            return
        shape = tuple(map(int, self.numbers(next(parts))[:33]))
        name = bytes(next(parts)[1]).decode(errors="replace")
        path = name if path is None else path
        if not path:  # MATLAB's own workspace for objects.
            return
        if min(shape) < 0:
            raise damaged("MATLAB", "an array has a negative size")
        if kind in _NUMERIC:
            values = self.numbers(next(parts)).reshape(shape, order="F")
            values = values > 0 if flags & _LOGICAL else values
            self.arrays[path] = values + 1j if flags & _COMPLEX else values
            return
        count = math.prod(shape)
        fields = [""]
        if kind == _STRUCT:
            length, names = int(self.numbers(next(parts))[0]), bytes(next(parts)[1])
            check_contents(len(names) // max(length, 1), depth)
            fields = [
                "/" + names[at : at + length].split(b"\0")[0].decode(errors="replace")
                for at in range(0, len(names), max(length, 1))
            ]
        for i in range(count * len(fields)):
            number = "" if kind == _STRUCT and count == 1 else f"/{i // len(fields) + 1}"
            self.matrix(*next(parts), path + number + fields[i % len(fields)], depth + 1)
