"""Tracing a field into a program that gives the same values on any device, under any settings.

A program runs without torchep, so it cannot switch off the caller's TF32 or autocast. Instead, each
factor of a float32 product is split into its leading 8 bits and the rest, a = a₁ + a₂, and

    a b = a₂ b + a₁ b₂ + a₁ b₁.

Rounding leaves the last term as it is, and the others are 256 times smaller.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchep.fields.base import Arguments
from torchep.fields.families import OWN_MODULE, describe

aten = torch.ops.aten


def traced(
    field: nn.Module, arguments: Arguments, portable: bool = True
) -> torch.export.ExportedProgram:
    """Return ``field`` as a program of ``arguments`` like the given ones.

    A ``portable`` one names no device, so all of the field's tensors must be where those are.
    """
    varying = tuple(dict.fromkeys(axes, torch.export.Dim.DYNAMIC) for _, axes in arguments)
    # The layers of a user's own module are left as they were written.
    ours = getattr(field, "normalised", False) is True or describe(field)["family"] != OWN_MODULE
    with _SplitProducts() if ours else nullcontext():
        program = torch.export.export(field, tuple(x for x, _ in arguments), dynamic_shapes=varying)
    for node in program.graph.nodes:
        # Each operation would otherwise carry the paths of this machine's source files.
        node.meta.pop("stack_trace", None)
        # The general method's model does not know its data's precision, so it must take either.
        if ours and node.target == aten._assert_tensor_metadata.default:
            node.kwargs = {name: value for name, value in node.kwargs.items() if name != "dtype"}
        if not portable:
            continue
        # torch notes the device at each change of type, and then insists on it.
        if node.target in (aten._assert_tensor_metadata.default, aten.to.dtype_layout):
            node.kwargs = {name: value for name, value in node.kwargs.items() if name != "device"}
        elif node.target == aten.to.device:
            node.target, node.args = aten.to.dtype, (node.args[0], *node.args[2:])
    return program


class _SplitProducts(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        linear = function is nn.functional.linear
        if (linear or function is Tensor.matmul) and args[0].dtype == torch.float32 and not kwargs:
            product = _product(args[0], args[1].T if linear else args[1])
            return product if len(args) == 2 or args[2] is None else product + args[2]
        return function(*args, **(kwargs or {}))


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``, for matrices ``a``, and matrices or a vector ``b``."""
    if b.ndim == 1:
        return (a * b).sum(-1)
    if a.ndim > 2 or b.ndim > 2:
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (m.expand(*batch, -1, -1).flatten(0, -3) for m in (a, b))
        return _sum_of_three(a, b, Tensor.baddbmm_).unflatten(0, batch)
    return _sum_of_three(a, b, Tensor.addmm_)


def _sum_of_three(a: Tensor, b: Tensor, add_product: Callable[..., Tensor]) -> Tensor:
    a1, b1 = (factor.detach().bfloat16().float() for factor in (a, b))
    total = a.new_zeros(*a.shape[:-1], b.shape[-1])
    for factors in ((a - a1, b), (a1, b - b1), (a1, b1)):
        # Autocast leaves operations in place alone.
        total = add_product(total, *factors)
    return total
