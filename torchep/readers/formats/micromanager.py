"""Micro-Manager's stacks, whose index says which channel, slice, frame and position a page is.

An acquisition may be split over files, and may have been stopped early. Each position is a track.
"""

import struct
from collections import defaultdict
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.formats.tiff_pages import named_axes, page_array
from torchep.readers.guards import check_contents, counted, damaged, extra, listing, parsing
from torchep.readers.movies import Movie
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part
from torchep.readers.stated import stated_step

_INDEX_MARK = 54773648


def part(file: Any) -> Part | None:
    """Return the pages of an open file with their places, or None if it has no index."""
    read = extra("tifffile", "tiff").read_micromanager_metadata
    # Single images have Micro-Manager's tag too, but not this mark after the TIFF header.
    file.filehandle.seek(8)
    indexed = file.filehandle.read(4) == struct.pack(f"{file.byteorder}I", _INDEX_MARK)
    found = read(file.filehandle, {"Summary", "IndexMap"}) if indexed else {}
    if "Summary" not in found or not len(found.get("IndexMap", ())):
        return None
    summary, index = found["Summary"], found["IndexMap"]
    check_contents(len(index), 0)
    pages, entries = {page.offset: page for page in file.pages}, {}
    for channel, plane, frame, position, offset in index[index[:, 4] > 0].tolist():
        if offset not in pages:
            raise damaged("TIFF", "an image in its index is missing")
        stamp = pages[offset].tags.valueof("MicroManagerMetadata", {}).get("ElapsedTime-ms", np.nan)
        entries[position, frame, plane, channel] = (pages[offset], float(stamp))
    acquisition = str([summary.get(key) for key in ("Prefix", "UUID", "StartTime", "Time")])
    return Part(_movies, acquisition, (summary, entries))


def _movies(parts: list[Part], options: ReadOptions) -> list[Movie]:
    entries = {key: entry for part in parts for key, entry in part.content[1].items()}
    if len(entries) < sum(len(part.content[1]) for part in parts):
        # Files that hold the same frames are different acquisitions.
        return [movie for part in parts for movie in _movies([part], options)]
    positions: dict[str, dict[int, dict[Any, Any]]] = defaultdict(lambda: defaultdict(dict))
    for (position, frame, *image), entry in sorted(entries.items()):
        positions[str(position + 1)][frame][tuple(image)] = entry
    if options.array not in (None, "*", *positions):
        raise InputError(f"Choose a position by its number, with --array: {listing(positions)}.")
    movies = []
    for name in [options.array] if options.array in positions else positions:
        with parsing("TIFF"):
            movies.append(_movie(positions[name], parts[0].content[0], options))
        movies[-1].array = name if len(positions) > 1 else None
    return movies


def _movie(frames: dict[int, dict[Any, Any]], summary: Any, options: ReadOptions) -> Movie:
    """Return one position's movie, from the page and the stamp of each (slice, channel) image."""
    planes, channels = (sorted({key[i] for f in frames.values() for key in f}) for i in (0, 1))
    whole = {n: [*f.values()] for n, f in frames.items() if len(f) == len(planes) * len(channels)}
    pages = [page for images in whole.values() for page, _ in images]
    sizes = {"T": len(whole), "Z": len(planes), "C": len(channels)}
    sizes = {letter: size for letter, size in sizes.items() if size > 1 or letter == "T"}
    shape = (*sizes.values(), *pages[0].shape)
    axes = [axis for axis in options.axes or () if axis != "batch"]
    names = [str(name) for c, name in enumerate(summary.get("ChNames") or ()) if c in channels]
    movie = Movie(
        [page_array(pages, shape)],
        axes or named_axes("".join(sizes) + pages[0].axes, shape),
        "Micro-Manager TIFF",
        names,
    )
    if partial := len(frames) - len(whole):
        movie.notes.append(f"Dropped {counted(partial, 'frame')} in which an image is missing.")
    if (planned := int(summary.get("Frames", 0))) > len(frames):
        movie.notes.append(f"The named files hold {len(frames):,} of {planned:,} planned frames.")
    interval = float(summary.get("Interval_ms", 0))
    movie.stated = stated_step(interval, "ms", "Micro-Manager's interval", "row")
    stamps = [images[0][1] for images in whole.values()]
    movie.set_clock([*whole], stamps, "ms", "Micro-Manager's elapsed times")
    return movie
