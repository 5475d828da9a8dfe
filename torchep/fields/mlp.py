"""A field from a multilayer perceptron: f(z) = MLP(z) + a linear map of z."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from torchep.data.columns import affine, times
from torchep.data.scales import Scales
from torchep.fields.base import NormalisedField, Stored
from torchep.fields.coordinates import Coordinates
from torchep.fields.network import NetworkField, activations, hidden_layers, stored_widths
from torchep.options import FieldSpec


class MLPField(NormalisedField):
    """The network works in float32, on positions normalised in the data's own precision."""

    family = "mlp"

    def __init__(
        self, coordinates: Coordinates, hidden: Sequence[int], antisymmetric: bool = False
    ) -> None:
        super().__init__(coordinates, antisymmetric)
        self.hidden = tuple(hidden)
        self.layers = hidden_layers(coordinates, hidden)
        linear = partial(nn.Linear, device=coordinates.origin.device, dtype=torch.float32)
        self.head = linear([coordinates.inputs, *hidden][-1], coordinates.outputs)
        self.skip = linear(coordinates.inputs, coordinates.outputs, bias=False)
        # The field starts at zero, so that no random part is left where the data says nothing.
        for parameter in (*self.head.parameters(), self.skip.weight):
            nn.init.zeros_(parameter)

    @classmethod
    def build(cls, spec: FieldSpec, coordinates: Coordinates, scales: Scales, seed: int) -> Self:
        # The host draws the weights, so that a seed means the same on every device.
        with torch.random.fork_rng(devices=[], device_type="cpu"):
            torch.default_generator.manual_seed(seed)
            field = cls(deepcopy(coordinates).cpu(), spec.hidden, spec.antisymmetric)
        field.coordinates = coordinates
        return field.to(coordinates.origin.device)

    @classmethod
    def empty(cls, coordinates: Coordinates, stored: Stored) -> Self:
        return cls(coordinates, stored_widths(stored), stored.flag("antisymmetric"))

    def as_basis(self) -> NetworkField:
        """Return the hidden layers as features, for a closed-form fit."""
        return NetworkField(self.coordinates, self.layers, self.antisymmetric)

    def _network(self, z: Tensor) -> Tensor:
        return affine(activations(self.layers, z)[-1], self.head) + times(z, self.skip.weight.T)

    def function(self, z: Tensor) -> Tensor:
        """Map (..., inputs) z to (..., outputs) f."""
        f = self._network(z)
        return (f - self._network(self.coordinates.mirrored(z))) / 2 if self.antisymmetric else f

    def forward(self, x: Tensor) -> Tensor:
        z = self.coordinates(x).to(self.head.weight.dtype)
        return self.coordinates.covector(self.function(z), x)
