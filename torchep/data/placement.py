"""Taking data to the device that is to compute with it."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchep.data.sample import SAMPLE_FRAMES
from torchep.data.trajectories import Trajectories, read_rows
from torchep.devices import piece_size, to_host, widest_float

# Rounding to this share of a step's change adds a hundred-thousandth to its variance.
_MOST_ROUNDING = 0.01
# The data may take the room of so many pieces of work, which is an eighth of the device's memory.
_RESIDENT_PIECES = 4


def placed(data: Trajectories, device: torch.device) -> Trajectories:
    """Return ``data`` for work on ``device``: copied there once if it fits, and else streamed.

    Data that the device's numbers are too short for stays on the host, with a warning.
    """
    first = data.frames[0:1]
    here = first.device if isinstance(first, Tensor) else torch.device("cpu")
    if device.type == "cpu" or here == device:
        return replace(data, device=device)
    if widest_float(device) == torch.float32 and needs_float64(replace(data, device=here)):
        warnings.warn(
            f"The device {device} has no float64, and float32 would lose the steps of positions "
            "this far from zero, so the work stays on the host. To use the device, subtract the "
            "mean position first.",
            stacklevel=2,
        )
        return replace(data, device=here)
    data, (rows, dimensions) = replace(data, device=device), data.frames.shape
    # Whole numbers, such as pixels and states, are smaller as they are.
    floating = first.is_floating_point() if isinstance(first, Tensor) else first.dtype.kind == "f"
    if not floating or rows * dimensions > _RESIDENT_PIECES * piece_size(device, 0):
        return data
    return replace(data, frames=read_rows(data.frames, 0, rows).to(data.dtype).to(device))


def needs_float64(data: Trajectories) -> bool:
    """Whether float32's rounding would show beside the change from one step to the next."""
    if data.dtype == torch.float32 or data.lengths.max() < 3:
        return False
    runs = data.scattered(2, SAMPLE_FRAMES // data.dimensions)
    x = to_host(runs.x)
    bends = np.nan_to_num(np.diff(x, 2, axis=0)[runs.remaining[:-2] >= 2])
    rounding = np.finfo(np.float32).eps * np.abs(np.nan_to_num(x)).max(0)
    change = np.sqrt(np.square(bends).sum(0) / max(len(bends), 1))
    return bool(((change > 0) & (rounding > _MOST_ROUNDING * change)).any())
