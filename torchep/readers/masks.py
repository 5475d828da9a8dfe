"""Pixels that a mask has set to NaN, and black frames that stand for missing ones."""

from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import counted
from torchep.readers.views import blocks, mapped

_SAMPLE_FRAMES = 9


def without_masked(frames: Any, channels: int, notes: list[str], camera: bool) -> Any:
    """If most frames lack some pixels, give those pixels one constant value in all frames.

    A constant has no arrow of time, so the pixels then add nothing to the rate. If a ``camera``
    lights every pixel in other frames, a frame of zeros is a dropped one, and becomes NaN.
    """
    rows, width = frames.shape
    sample = [frames[row : row + 1] for row in np.linspace(0, rows - 1, _SAMPLE_FRAMES, dtype=int)]
    lit = [frame for frame in sample if frame.any()]
    if camera and lit and all((frame > 0).all() for frame in lit):
        frames = mapped(frames, lambda x, _: x if x[:, 0].all() else _without_black(x))
    if all(np.isfinite(frame).all() for frame in sample):
        return frames
    masked, sums, partial, seen = np.zeros(width, bool), np.zeros(width), 0, 0
    for start, stop in blocks(rows, width):
        x = frames[start:stop]
        x = x[np.isfinite(x).any(1)]
        lost = ~np.isfinite(x)
        masked, sums = masked | lost.any(0), sums + np.where(lost, 0, x).sum(0)
        partial, seen = partial + lost.any(1).sum(), seen + len(x)
    if 2 * partial <= seen:
        return frames
    kept = (~masked).reshape(channels, -1)
    if not kept.any(1).all():
        raise InputError(
            "In one channel, every pixel is missing from some frame. Fill the missing values in, "
            "or choose other channels with --columns."
        )
    levels = (sums.reshape(kept.shape) * kept).sum(1) / kept.sum(1) / seen
    fill = levels.repeat(kept.shape[1]).astype(sample[0].dtype)
    notes.append(f"Left out {counted(masked.sum(), 'masked pixel')}, by holding each constant.")
    return mapped(frames, lambda x, _: np.where(masked & np.isfinite(x).any(1)[:, None], fill, x))


def _without_black(x: np.ndarray) -> np.ndarray:
    return np.where(x.any(1, keepdims=True), x, np.nan)
