"""Choosing a device, and moving small results to the host."""

import numpy as np
import torch
from torch import Tensor

from torchep.errors import InputError


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the named device, or refuse it if this machine lacks it."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(
            f"Device {str(device)!r} is not available on this machine with this build of torch. "
            "Use the device 'cpu', or install a torch that supports it."
        ) from error


def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_host(values: Tensor) -> np.ndarray:
    """A float64 array on the host, where sums and small linear algebra keep their accuracy."""
    return values.detach().cpu().numpy().astype(np.float64, copy=False)
