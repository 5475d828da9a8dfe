"""Choosing a device and its settings, sizing work for it, and moving small arrays to and fro."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import product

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
# torch's precision settings, parents first. Its public attributes cannot set ("mkldnn", "all").
_PRECISIONS = [("generic", "all"), *product(("cuda", "mkldnn"), ("all", "matmul", "conv", "rnn"))]
_precision = torch._C._get_fp32_precision_getter
_set_precision = torch._C._set_fp32_precision_setter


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
    """Return float64, or float32 on a device that has no float64, such as Apple's GPUs."""
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except TypeError:
        return torch.float32


def factorable(matrices: Tensor) -> Tensor:
    """Return ``matrices`` where they can be factorised.

    Apple's GPUs lack float64 and most solvers, so from those they are moved to the host.
    """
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
    Degenerate data is for the checks to report, so numpy neither warns of it nor raises.
    """
    # Leaving inference mode also switches gradients on.
    with torch.inference_mode(False), quiet_host(), full_precision(), np.errstate(all="ignore"):
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast, and the rounding in products, convolutions and recurrent layers.

    A current is a small difference of large products, and TF32 keeps only three digits of each.
    The caller's settings are restored afterwards.
    """
    if torch.compiler.is_compiling():
        # A graph cannot hold these settings.
        yield
        return
    accelerator = torch.accelerator.current_accelerator()
    with _NO_ROUNDING, ExitStack() as stack:
        for kind in {"cpu", accelerator.type if accelerator else "cpu"}:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class _NoRounding:
    """Holds every float32 operator at IEEE precision, until the last of all calls has left.

    The settings are the whole process's. If each call restored what it found, the later of two
    threads would restore the other's values.

    They form a tree: an operator that has no setting inherits its backend's, and a backend the
    generic one. torch tells only the inherited value, and writing that back would pin it.
    """

    def __init__(self) -> None:
        self.calls, self.lock = 0, threading.Lock()

    def __enter__(self) -> None:
        with self.lock:
            if not self.calls:
                self.own, self.older = {}, "highest"
                # Once its parents are cleared, a setting shows its own value.
                for key in _PRECISIONS:
                    if key[1] in ("all", "matmul"):
                        self.own[key] = _precision(*key)
                        _set_precision(*key, "none")
                _set_precision("generic", "all", "ieee")
            self._set_aside()
            self.calls += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.calls -= 1
            if not self.calls:
                # Another thread may have changed a setting meanwhile, and that change is kept.
                self._set_aside()
                torch.set_float32_matmul_precision(self.older)
                for key, value in self.own.items():
                    _set_precision(*key, value)

    def _set_aside(self) -> None:
        # cuDNN's default cannot be written back, so whatever inherits is left alone.
        for key in _PRECISIONS:
            if (value := _precision(*key)) != "ieee":
                self.own[key] = value
                _set_precision(*key, "ieee")
        # The older interface keeps a value of its own, and torch raises errors if the two disagree.
        if (value := torch.get_float32_matmul_precision()) != "highest":
            self.older = value
            torch.set_float32_matmul_precision("highest")


_NO_ROUNDING, _HOST_LIMIT = _NoRounding(), threading.Lock()


@contextmanager
def quiet_host() -> Iterator[None]:
    """Keep numpy and scipy to one thread. Their matrices are small, and their idle threads spin.

    Of calls that overlap, only the first sets the limit and lifts it. A later one would take that
    limit for the caller's, and threadpoolctl lets only the thread that set a limit change it.
    """
    with ExitStack() as stack:
        if _HOST_LIMIT.acquire(blocking=False):
            stack.callback(_HOST_LIMIT.release)
            stack.enter_context(_host_blas().limit(limits=1))
        yield


@cache
def _host_blas() -> ThreadpoolController:
    # By this name only: another BLAS may be the one that torch uses.
    return ThreadpoolController().select(prefix="libscipy_openblas")


def to_host(values: Tensor) -> np.ndarray:
    """Return ``values`` as a float64 array on the host, where sums keep their accuracy."""
    return values.detach().cpu().numpy().astype(np.float64, copy=False)


def all_to_host(tensors: Iterable[Tensor]) -> list[np.ndarray]:
    """Apply ``to_host`` to all of ``tensors`` in one copy, since each copy makes a GPU wait."""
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
