"""HOOMD's GSD files, through the reader of the gsd package that is written in Python.

That reader cannot crash on a damaged file, and takes no more bytes than the file has.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchep.readers.formats.unread import unread
from torchep.readers.guards import check_contents, check_loaded, check_unpacked, extra, parsing
from torchep.readers.headings import angles_of
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part
from torchep.readers.snapshots import Snapshots

_COLUMNS = 8


def tables(path: Path, options: ReadOptions) -> list[Part]:
    pygsd, size = extra("gsd.pygsd", "gsd"), path.stat().st_size
    check_loaded(size)
    with parsing("GSD"):
        file = pygsd.GSDFile(io.BytesIO(path.read_bytes()))
        if file.schema != "hoomd" or not file.nframes:
            raise unread("a GSD file without HOOMD frames", "Save the positions with numpy.save")
        check_contents(file.nframes, 0)
        frames = range(file.nframes)

        def each(name: str, default: Any) -> list[Any]:
            """Return a chunk for every frame. One that is left out is as in the first frame."""
            first = file.read_chunk(0, name) if file.chunk_exists(0, name) else default
            return [
                file.read_chunk(f, name) if file.chunk_exists(f, name) else first for f in frames
            ]

        counts = np.ravel(each("particles/N", [0])).astype(np.int64)
        check_unpacked(8 * _COLUMNS * int(np.abs(counts).sum()), size)

        def rows(name: str, width: int) -> np.ndarray:
            chunks = zip(
                each(f"particles/{name}", np.zeros((1, width), np.int8)), counts, strict=True
            )
            return np.concatenate(
                [np.broadcast_to(c.reshape(-1, width), (n, width)) for c, n in chunks]
            )

        types = each("particles/types", np.array([[ord("A")]], np.int8))[0]
        names = np.array([row.tobytes().rstrip(b"\0").decode() for row in types], object)
        columns = {"type": names[rows("typeid", 1)[:, 0]]}
        columns |= dict(zip("xyz", rows("position", 3).T, strict=True))
        # Unless it is asked, HOOMD writes the image flags only once, and they then go stale.
        if any(file.chunk_exists(frame, "particles/image") for frame in frames[1:] or frames):
            columns |= dict(zip(("ix", "iy", "iz"), rows("image", 3).T, strict=True))
        if options.headings:
            # A file without the chunk has turned no particle.
            columns["orientation"] = np.nan_to_num(angles_of(rows("orientation", 4)))
        steps = np.ravel(each("configuration/step", [0])).astype(float).reshape(len(counts))
        # Through text, a float32 side of 5.1 becomes the float64 5.1.
        sizes = np.array(each("configuration/box", np.array([1, 1, 1, 0, 0, 0]))).astype(str)
        lx, ly, lz, xy, xz, yz = sizes.astype(float).reshape(len(counts), 6).T
        zero = np.zeros(len(counts))
        edges = [[lx, zero, zero], [xy * ly, ly, zero], [xz * lz, yz * lz, lz], [zero] * 3]
        boxes, atoms = np.moveaxis(np.array(edges), -1, 0), pd.DataFrame(columns)
    return Snapshots("GSD", atoms, counts, {"step": [*steps]}, boxes, (True,) * 3).as_part()
