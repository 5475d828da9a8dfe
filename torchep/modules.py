"""Running a field, or a user's function, away from the device or the precision that made it."""

from collections.abc import Callable
from copy import deepcopy
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchep.devices import full_precision, widest_float

M = TypeVar("M", bound=nn.Module)


class PreciseModule(nn.Module):
    """A module whose values do not depend on autocast, or on the precision set for products."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with full_precision():
            return super().__call__(*args, **kwargs)


def own_float(module: nn.Module, default: torch.dtype) -> torch.dtype:
    """Return the precision of a user's ``module``, which is that of its first real tensor."""
    tensors = [*module.parameters(), *module.buffers()]
    return next((t.dtype for t in tensors if t.is_floating_point()), default)


def narrow_for(module: nn.Module, device: torch.device) -> None:
    """Turn the float64 tensors of ``module`` into float32, if ``device`` has no float64."""
    if widest_float(device) == torch.float32:
        for tensor in chain(module.parameters(), module.buffers()):
            if tensor.dtype == torch.float64:
                tensor.data, tensor.grad = tensor.data.to(torch.float32), None


def copy_to(module: M, device: torch.device) -> M:
    """Return a copy of ``module`` on ``device``, as precise as that device allows."""
    copy = deepcopy(module)
    narrow_for(copy, device)
    return copy.to(device)


def call_anywhere(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Return ``function(x)``, with ``x`` moved to the function's own tensors if they need that.

    A plain function cannot say where its tensors are, so a call that fails is watched.
    """
    try:
        return function(x)
    except (RuntimeError, TypeError):
        own = _Watch.first_unlike(function, x)
    if own is None:
        # Compiled code is not seen by the watch, and most of it is in float32.
        return function(x.float())
    return function(like(own, x))


def like(model: Tensor, values: Tensor) -> Tensor:
    """Return ``values`` with the type and device of ``model``. Either device may lack float64."""
    if values.element_size() > model.element_size():
        return values.to(model.dtype).to(model.device)
    return values.to(model.device).to(model.dtype)


class _Watch(TorchFunctionMode):
    """Notes the tensors that torch's functions are given."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Tensor] = []

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        given = [*args, *(kwargs or {}).values()]
        given += [item for arg in given if isinstance(arg, list | tuple) for item in arg]
        self.seen = [t for t in given if isinstance(t, Tensor) and t.is_floating_point()]
        return function(*args, **(kwargs or {}))

    @classmethod
    def first_unlike(cls, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor | None:
        """Return a tensor of another device or type than ``x``, from the operation that fails."""
        try:
            with cls() as watch:
                function(x)
        except (RuntimeError, TypeError):
            unlike = [t for t in watch.seen if (t.device, t.dtype) != (x.device, x.dtype)]
            return max(unlike, key=lambda t: t.device != x.device, default=None)
        return None
