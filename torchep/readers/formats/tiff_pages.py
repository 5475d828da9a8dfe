"""The pages of TIFF files as an array, and what the axes of that array mean."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import check_frame, check_unpacked, damaged, extra, parsing

# tifffile's letters. S counts the samples of a colour pixel. I and Q are axes that have no name.
_AXES = {"T": "time", "C": "channel", "S": "channel", "Y": "space", "X": "space"}
# An estimate reads the movie many times, so one up to this size is unpacked once.
_UNPACKED_BYTES = 2**28


def named_axes(letters: str, shape: Sequence[int]) -> tuple[str, ...]:
    """Return what each axis means. Failing one called time, the first without a name is time."""
    axes = [_AXES.get(letter, "channel" if letter in "IQ" else "") for letter in letters]
    if "T" not in letters and letters[0] in "IQ":
        axes[0] = "time"
    if "" in axes:
        meant = " ".join(axis or ("channel" if "time" in axes else "time") for axis in axes)
        remedy = (
            f"Project or choose a plane first, or read the planes as channels with --axes {meant}."
            if "time" in axes
            else f"If the slices are frames in time, as ImageJ often has it, give --axes {meant}."
        )
        kind = "a z-stack" if "Z" in letters else "not a plain movie"
        raise InputError(f"This is {kind}: its axes are {letters}, of the sizes {shape}. {remedy}")
    if "time" not in axes:
        remedy = "Name the files of all its frames, or save them as one stack."
        if letters[0] == "C":
            meant = " ".join(["time", *axes[1:]])
            remedy = f"If its {shape[0]} channels are frames in time, give --axes {meant}."
        raise InputError(f"Too few frames: this is a single image. {remedy}")
    return tuple(axes)


def check_pixels(page: Any) -> None:
    if page.dtype.kind not in "fiub":
        raise InputError(f"Its pixels are of the type {page.dtype}. Save real numbers.")
    check_frame(page.size)


def page_array(pages: Sequence[Any], shape: Sequence[int]) -> Any:
    """Return the pages as an array of this shape, which stays in its files if it is large."""
    for page in pages:
        if page is None or not all(page.databytecounts):
            raise damaged("TIFF", "some of its images are missing, or lie in other files")
        if max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size:
            raise damaged("TIFF", "an image lies past its end")
    first = pages[0].keyframe
    check_pixels(first)
    if len({(page.keyframe.shape, page.keyframe.dtype) for page in pages}) > 1:
        raise InputError("The images differ in size or type. Name only those of one movie.")
    if first.compression not in extra("tifffile", "tiff").TIFF.DECOMPRESSORS:
        raise InputError(
            f"Its compression, {getattr(first.compression, 'name', first.compression)}, needs a "
            "codec: pip install imagecodecs, or save it without compression."
        )
    size = math.prod(shape) * first.dtype.itemsize
    held = sum(file.filehandle.size for file in {page.parent for page in pages})
    check_unpacked(size, held, loaded=False)
    array = _Pages(pages, tuple(shape))
    return array[(slice(None),) * len(shape)] if size <= _UNPACKED_BYTES else array


class _Pages:
    """An array that takes a slice for every axis, and decodes only the pages that it needs."""

    def __init__(self, pages: Sequence[Any], shape: tuple[int, ...]) -> None:
        self.pages, self.shape = pages, shape
        leading = list(np.cumprod([1, *shape])).index(len(pages))
        self.numbers = np.arange(len(pages)).reshape(shape[:leading])

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        numbers, inner = self.numbers[cut[: self.numbers.ndim]], self.shape[self.numbers.ndim :]
        images = []
        with parsing("TIFF"), ExitStack() as opened:
            for page in (self.pages[number] for number in numbers.ravel().tolist()):
                if (handle := page.parent.filehandle).closed:
                    opened.close()  # A movie may have more files than can be open at once.
                    handle.open()
                    opened.callback(handle.close)
                images.append(page.asarray(maxworkers=1))
            whole = (slice(None),) * numbers.ndim
            return np.stack(images).reshape(*numbers.shape, *inner)[whole + cut[numbers.ndim :]]
