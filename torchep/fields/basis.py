"""Fields that are linear in their weights, f(z) = φ(z) @ weight, and so have a closed-form fit.

The features φ always begin with [1, z]. A family adds its own by overriding ``functions``.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.columns import joined, times
from torchep.data.scales import Scales
from torchep.fields.base import NormalisedField
from torchep.fields.coordinates import Coordinates
from torchep.options import FieldSpec


class BasisField(NormalisedField):
    """A sum of scalar features, each with a vector weight. ``weight`` is (features, outputs).

    ``extra`` is the number of features after [1, z].
    """

    closed_form = True

    def __init__(
        self, coordinates: Coordinates, antisymmetric: bool = False, extra: int = 0
    ) -> None:
        super().__init__(coordinates, antisymmetric)
        features = 1 + coordinates.inputs + extra
        self.weight = nn.Parameter(coordinates.origin.new_zeros(features, coordinates.outputs))

    @classmethod
    def nested(
        cls, spec: FieldSpec, coordinates: Coordinates, scales: Scales, most: float
    ) -> Sequence["BasisField"]:
        """Return ever larger fields for a fit to choose from, with up to ``most`` extra features.

        Each one's features begin with those of the one before. There is always at least one.
        """
        return [cls.build(spec, coordinates, scales, 0)]

    def functions(self, z: Tensor) -> Tensor:
        """Map (..., inputs) normalised positions to (..., features), in the precision of ``z``."""
        return joined([torch.ones_like(z[..., :1]), z])

    def lengths(self) -> np.ndarray:
        """Return the width in z of each feature that is a local bump, and 0 for the others."""
        return np.zeros(len(self.weight))

    def features(self, z: Tensor) -> Tensor:
        """Return ``functions``, or their odd parts for an antisymmetric field."""
        values = self.functions(z)
        if self.antisymmetric:
            return (values - self.functions(self.coordinates.mirrored(z))) / 2
        return values

    def with_weight(self, weight: np.ndarray) -> Self:
        """Return a copy with the (features, outputs) ``weight``."""
        copy = deepcopy(self)
        copy.weight.data = copy.weight.new_tensor(weight)
        return copy

    def forward(self, x: Tensor) -> Tensor:
        z = self.coordinates(x).to(self.weight.dtype)
        return self.coordinates.covector(times(self.features(z), self.weight), x)
