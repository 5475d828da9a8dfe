"""TIFF movies through tifffile: plain stacks, those of ImageJ and OME, and one file for each frame.

Uncompressed stacks are memory-mapped. Large compressed ones are unpacked a few pages at a time.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchep.errors import InputError
from torchep.readers.formats import micromanager
from torchep.readers.formats.safe_xml import walk_xml
from torchep.readers.formats.tiff_pages import check_pixels, named_axes, page_array
from torchep.readers.guards import check_contents, damaged, extra, parsing, without_guesses
from torchep.readers.movies import Movie
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part, file_numbers
from torchep.readers.stated import Stated, stated_step
from torchep.readers.table import Table

# With any of these, tifffile would open files that the metadata names, or that have like names.
_ALONE = {"_multifile": False, "is_mmstack": False, "is_ndtiff": False}
# An image with more channels than a camera has is more likely a stack with the wrong axes.
_FEW_CHANNELS = 4


def tables(path: Path, options: ReadOptions) -> Sequence[Table | Part]:
    tifffile = extra("tifffile", "tiff")
    # A vendor's tag that cannot be parsed says nothing about the images.
    with parsing("TIFF"), without_guesses(["tifffile"], harmless="TiffTag"):
        with tifffile.TiffFile(path, **_ALONE) as file:
            if part := micromanager.part(file):
                return [part]
            _check_ome(file)
            # The OME metadata of a lone page may describe the other files of its movie.
            flags = {"is_ome": False} if file.is_ome and len(file.pages) == 1 else {}
            # Frames that were appended one at a time each describe themselves as a whole series.
            if not flags and len(file.series) > 1 and all(len(s) == 1 for s in file.series):
                flags = {"is_shaped": False}
        with tifffile.TiffFile(path, **_ALONE, **flags) as file:
            chosen = _chosen(file, options.array)
            if len(file.series) == 1 and _is_frame(image := file.series[0], options):
                content = (list(image.pages), image.axes, image.shape, _imagej(file))
                return [Part(_from_frames, None, content)]
            return [_movie(file, index, options) for index in chosen]


def _check_ome(file: Any) -> None:
    """Refuse metadata that passes a limit, before tifffile makes room for the planes in it."""
    counts: dict[str, int] = defaultdict(int)

    def visit(name: str, attributes: dict[str, str], depth: int) -> None:
        if name.endswith("Pixels"):
            counts["planned"] += math.prod(abs(int(attributes.get(f"Size{a}", 1))) for a in "TZC")
        elif name.endswith("TiffData"):
            counts["listed"] += abs(
                int(attributes.get("PlaneCount", attributes.get("NumPlanes", 0)))
            )

    if file.ome_metadata:
        walk_xml(file.ome_metadata.encode(), visit)
        if (planes := max(counts.values(), default=0)) > len(file.pages):
            check_contents(planes, 0)


def _is_frame(series: Any, options: ReadOptions) -> bool:
    channels = series.shape[0] if series.axes[0] in "CS" else 1
    lacks_time = options.axes is None or len(options.axes) > len(series.shape)
    return lacks_time and set(series.axes) <= set("CSYX") and channels <= _FEW_CHANNELS


def _from_frames(parts: list[Part], options: ReadOptions) -> list[Movie]:
    _, letters, shape, stated = parts[0].content
    if len(parts) > 1:
        letters, shape = "T" + letters, (len(parts), *shape)
    axes, numbers = named_axes(letters, shape), file_numbers(parts)
    if len({part.content[1:3] for part in parts}) > 1:
        raise InputError("The images differ in size or type. Name only those of one movie.")
    pages = [page for part in parts for page in part.content[0]]
    movie = Movie([page_array(pages, shape)], options.axes or axes, "TIFF")
    movie.stated = stated
    movie.set_clock(numbers)
    movie.decisions.append("Each file is a frame, in the order of the numbers in their names.")
    return [movie]


def _chosen(file: Any, wanted: str | None) -> list[int]:
    """Return the series to read, such as the positions of a stage. Each becomes a track."""
    numbers = [str(index + 1) for index in range(len(file.series))]
    if not numbers:
        raise damaged("TIFF", "it holds no image")
    if wanted in numbers:
        return [int(wanted) - 1]
    if wanted not in (None, "*") or len({series.shape[-2:] for series in file.series}) > 1:
        shapes = ", ".join(f"{n} {s.shape}" for n, s in zip(numbers[:8], file.series, strict=False))
        raise InputError(f"Choose a series of images by its number, with --array: {shapes}.")
    return list(range(len(numbers)))


def _movie(file: Any, index: int, options: ReadOptions) -> Movie:
    series = file.series[index]
    check_pixels(series.keyframe)
    axes = options.axes or named_axes(series.axes, series.shape)
    images = ElementTree.fromstring(file.ome_metadata or "<none/>").findall("{*}Image/{*}Pixels")
    ome = images[index] if index < len(images) else ElementTree.Element("none")
    channels = [channel.get("Name", "") for channel in ome.findall("{*}Channel")]
    kind = "OME-TIFF" if file.is_ome else "ImageJ TIFF" if file.is_imagej else "TIFF"
    movie = Movie([_pixels(file, series)], axes, kind, channels)
    movie.array = str(index + 1) if len(file.series) > 1 else None
    movie.stated = _imagej(file)
    if file.is_ome:
        _time_by_ome(movie, ome)
    return movie


def _pixels(file: Any, series: Any) -> Any:
    if (offset := series.dataoffset) is None:
        return page_array(list(series.pages), series.shape)
    size, held = math.prod(series.shape) * series.dtype.itemsize, file.filehandle.size
    if offset + size > held:
        raise damaged("TIFF", f"it declares {size:,} bytes of images, and holds {held:,}")
    dtype = series.dtype.newbyteorder(file.byteorder)
    return np.asarray(np.memmap(file.filehandle.path, dtype, "r", offset, series.shape))


def _imagej(file: Any) -> list[Stated]:
    """Return ImageJ's frame interval. Its "fps" is only the speed of playback."""
    found = file.imagej_metadata or {}
    if not isinstance(step := found.get("finterval"), int | float):
        return []
    unit = str(found.get("tunit", "s")).replace("\\u00B5", "μ")
    return stated_step(step, unit, "ImageJ's frame interval", "row")


def _time_by_ome(movie: Movie, pixels: Any) -> None:
    """Give a movie the times of its planes, or failing those its planned interval."""
    step, unit = float(pixels.get("TimeIncrement", 0)), pixels.get("TimeIncrementUnit", "s")
    movie.stated = stated_step(step, unit, "OME's TimeIncrement", "row")
    planes = [
        p for p in pixels.findall("{*}Plane[@DeltaT]") if p.get("TheC") == p.get("TheZ") == "0"
    ]
    if len(planes) > 1:
        timed = sorted((int(plane.get("TheT")), float(plane.get("DeltaT"))) for plane in planes)
        (frames, stamps), unit = np.transpose(timed), planes[0].get("DeltaTUnit", "s")
        # This serves where only some of the planes have a time.
        step = float(np.median(np.diff(stamps) / np.diff(frames)))
        movie.stated = stated_step(step, unit, "OME's DeltaT", "row") or movie.stated
        movie.set_clock(frames, stamps, unit, "OME's DeltaT")
