"""A field that works in straightened coordinates y = s(x), in which the noise is nearly uniform.

The rate does not change under an invertible map of the coordinates. With the current f(y) · dy, the
field in the data's own coordinates is d(x) = (∂s/∂x)ᵀ f(s(x)). The map is the normalisation z,
followed by residual layers y ← y + B silu(A y + a).
"""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torchep.fields.base import Field, NormalisedField, Stored
from torchep.fields.coordinates import Coordinates
from torchep.fields.families import describe, skeleton

_INNER = ("linear", "gaussian", "network")


class Straightening(nn.Module):
    """The residual layers: A is (layers, width, rank), a (layers, width) and B like Aᵀ."""

    def __init__(self, inward: Tensor, biases: Tensor, outward: Tensor) -> None:
        super().__init__()
        self.inward, self.outward = (nn.ParameterList(list(m)) for m in (inward, outward))
        self.biases = nn.ParameterList(list(biases))

    def forward(self, z: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Map (..., rank) z to y, and return each layer's A y + a too."""
        arguments = []
        for inward, bias, outward in zip(self.inward, self.biases, self.outward, strict=True):
            arguments.append(nn.functional.linear(z.to(inward.dtype), inward, bias))
            z = z + nn.functional.linear(nn.functional.silu(arguments[-1]), outward)
        return z, arguments

    def pulled_back(self, rows: Tensor, arguments: list[Tensor]) -> Tensor:
        """Multiply (..., rank) ``rows`` by the Jacobian ∂y/∂z at the points of ``arguments``."""
        for layer in reversed(range(len(arguments))):
            gate = arguments[layer].sigmoid()
            slope = torch.addcmul(gate, arguments[layer], torch.addcmul(gate, gate, gate, value=-1))
            rows = rows + (rows.to(slope.dtype) @ self.outward[layer] * slope) @ self.inward[layer]
        return rows


class StraightenedField(NormalisedField):
    """The field ``inner`` of the straightened coordinates, seen in the data's own."""

    family = "straightened"

    def __init__(
        self, coordinates: Coordinates, straightening: Straightening, inner: Field
    ) -> None:
        super().__init__(coordinates)
        self.straightening, self.inner = straightening, inner

    @classmethod
    def empty(cls, coordinates: Coordinates, stored: Stored) -> Self:
        description = stored.description.get("inner")
        if not isinstance(description, dict) or description.get("family") not in _INNER:
            raise ValueError("its inner field is not described")
        inner: Any = skeleton(stored.part("inner.", description))
        if coordinates.phases.shape[1] or len(inner.coordinates.origin) != coordinates.inputs:
            raise ValueError("its inner field takes other coordinates")
        layers = sum(name.startswith("straightening.biases.") for name in stored.shapes)
        width = stored.size("straightening.biases.0")
        inward = coordinates.origin.new_empty(layers, width, coordinates.inputs)
        return cls(coordinates, Straightening(inward, inward[..., 0], inward.mT), inner)

    def description(self) -> dict[str, Any]:
        return {"inner": describe(self.inner)}

    def settings(self) -> dict[str, Any]:
        return {**self.inner.settings(), "straightened": True}

    def forward(self, x: Tensor) -> Tensor:
        y, arguments = self.straightening(self.coordinates(x))
        d = self.straightening.pulled_back(self.inner(y), arguments) @ self.coordinates.whitening.T
        return d.to(x.dtype) if x.is_floating_point() else d

    def _gain(self) -> Tensor:
        return self.inner._gain()
