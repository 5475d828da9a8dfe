"""A trained network whose every hidden unit is a feature, so that its output has a closed form.

Descent finds good features long before it finds their best weights. With φ = [1, z, h₁, h₂, ...],
the hidden layers of a trained MLP, those weights are solved for like any basis field's.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchep.data.columns import affine, joined, times
from torchep.fields.base import Stored
from torchep.fields.basis import BasisField
from torchep.fields.coordinates import Coordinates


class NetworkField(BasisField):
    """Like the MLP, it works in float32."""

    family = "network"

    def __init__(
        self, coordinates: Coordinates, layers: nn.ModuleList, antisymmetric: bool
    ) -> None:
        units = sum(len(layer.get_parameter("bias")) for layer in layers)
        super().__init__(coordinates, antisymmetric, units)
        self.layers = layers
        self.weight.data = self.weight.float()

    @classmethod
    def empty(cls, coordinates: Coordinates, stored: Stored) -> Self:
        layers = hidden_layers(coordinates, stored_widths(stored))
        return cls(coordinates, layers, stored.flag("antisymmetric"))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "chosen_field": "mlp"}

    def functions(self, z: Tensor) -> Tensor:
        return joined([torch.ones_like(z[..., :1]), *activations(self.layers, z)])

    def forward(self, x: Tensor) -> Tensor:
        if self.antisymmetric:
            return super().forward(x)
        # The same as the general form, without a copy of all features side by side.
        layers = activations(self.layers, self.coordinates(x).to(self.weight.dtype))
        constant, *weights = self.weight.split([1, *(h.shape[-1] for h in layers)])
        f = sum(map(times, layers, weights), constant[0])
        return self.coordinates.covector(f, x)


def activations(layers: nn.ModuleList, z: Tensor) -> list[Tensor]:
    """Return ``z``, and the output of each hidden layer."""
    values = [z]
    for layer in layers:
        values.append(nn.functional.silu(affine(values[-1], layer)))
    return values


def hidden_layers(coordinates: Coordinates, hidden: Sequence[int]) -> nn.ModuleList:
    sizes, device = pairwise([coordinates.inputs, *hidden]), coordinates.origin.device
    return nn.ModuleList(nn.Linear(a, b, device=device, dtype=torch.float32) for a, b in sizes)


def stored_widths(stored: Stored) -> list[int]:
    count = sum(name.startswith("layers.") and name.endswith(".bias") for name in stored.shapes)
    return [stored.size(f"layers.{index}.bias") for index in range(count)]
