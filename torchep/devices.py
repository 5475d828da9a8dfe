"""Choosing a device, sizing work for it, and moving small arrays to it and from it."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that it can be found)
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchep.errors import InputError

# A piece of work holds some 30 arrays at once, in up to 8 bytes for each value.
_BYTES_PER_VALUE = 256
# For a kind of device that does not tell its memory.
_ASSUMED_BYTES = 8 * 2**30


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the named device, or refuse it if this machine lacks it."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(
            f"Device {str(device)!r} is not available on this machine with this build of torch. "
            "Use the device 'cpu', or install a torch that supports it."
        ) from error


@cache
def widest_float(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that refuses it, as Apple's GPUs do."""
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except TypeError:
        return torch.float32


def factorable(matrices: Tensor) -> Tensor:
    """``matrices``, moved to the host from Apple's GPUs, which lack float64 and most solvers."""
    return matrices if widest_float(matrices.device) == torch.float64 else matrices.cpu()


def piece_size(device: torch.device, on_cpu: int) -> int:
    """Return how many values the largest array of one piece of work may hold.

    A processor is fastest on pieces that stay in its cache, which is ``on_cpu``. A GPU pays for
    each operation that it starts, so its pieces are as large as its memory allows.
    """
    if device.type == "cpu":
        return on_cpu
    memory = _ASSUMED_BYTES
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    elif device.type == "mps":
        memory = torch.mps.recommended_max_memory()
    return max(memory // _BYTES_PER_VALUE, on_cpu)


@contextmanager
def own_settings() -> Iterator[None]:
    """Give an entry point the settings that it needs, whatever its caller has set.

    These are a quiet host, full precision, and gradients, which ``no_grad`` and inference mode
    switch off. Tensors that are made within are ordinary ones, so a fitted field can be trained on.
    """
    # Leaving inference mode also switches gradients on.
    with torch.inference_mode(False), quiet_host(), full_precision():
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast and rounded matrix products, and restore the caller's settings after.

    A current is a small difference of large products, and TF32 keeps only three digits of each.
    """
    if torch.compiler.is_compiling():
        # A graph cannot hold these settings.
        yield
        return
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    accelerator = torch.accelerator.current_accelerator()
    with ExitStack() as stack:
        for backend in backends:
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        # torch refuses to tell this setting to a caller who has used the ones above.
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        for kind in {"cpu", accelerator.type if accelerator else "cpu"}:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def quiet_host() -> Iterator[None]:
    """Keep numpy and scipy to one thread. Their matrices are small, and their idle threads spin."""
    with _host_blas().limit(limits=1):
        yield


@cache
def _host_blas() -> ThreadpoolController:
    # By this name only: another BLAS may be the one that torch uses.
    return ThreadpoolController().select(prefix="libscipy_openblas")


def to_host(values: Tensor) -> np.ndarray:
    """A float64 array on the host, where sums and small linear algebra keep their accuracy."""
    return values.detach().cpu().numpy().astype(np.float64, copy=False)


def all_to_host(tensors: Iterable[Tensor]) -> list[np.ndarray]:
    """As ``to_host`` for each of ``tensors``. Every copy makes a GPU wait, so they go in one."""
    tensors = list(tensors)
    if not tensors or tensors[0].device.type == "cpu":
        return [to_host(tensor) for tensor in tensors]
    flat = to_host(torch.cat([tensor.flatten() for tensor in tensors]))
    parts = np.split(flat, np.cumsum([tensor.numel() for tensor in tensors])[:-1])
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def all_to_device(
    arrays: Iterable[np.ndarray], device: torch.device, dtype: torch.dtype
) -> list[Tensor]:
    """Return each of ``arrays`` as a tensor of its own on ``device``, with one copy for all."""
    arrays = list(arrays)
    flat = torch.tensor(np.concatenate([a.ravel() for a in arrays]), dtype=dtype, device=device)
    parts = flat.split([array.size for array in arrays])
    return [part.reshape(array.shape).clone() for part, array in zip(parts, arrays, strict=True)]
