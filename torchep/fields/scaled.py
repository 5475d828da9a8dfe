"""Multiplying a field by a number."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from torchep.fields.basis import BasisField
from torchep.fields.mlp import MLPField


class ScaledField(nn.Module):
    """A user's own module times ``scale``. The module gets positions in its own precision."""

    scale: Tensor

    def __init__(self, module: nn.Module, scale: Tensor) -> None:
        super().__init__()
        self.module = module
        self.register_buffer("scale", scale)

    def forward(self, x: Tensor) -> Tensor:
        tensors = [*self.module.parameters(), *self.module.buffers()]
        dtype = next((t.dtype for t in tensors if t.is_floating_point()), x.dtype)
        return (self.module(x.to(dtype).contiguous()) * self.scale).to(x.dtype)


def rescaled(field: nn.Module, factor: float) -> nn.Module:
    """A copy of one of this package's fields, multiplied by ``factor``."""
    copy = deepcopy(field)
    with torch.no_grad():
        if isinstance(copy, BasisField | MLPField):
            copy.coordinates.output.mul_(factor)
        else:
            copy.get_buffer("scale").mul_(factor)
    return copy
