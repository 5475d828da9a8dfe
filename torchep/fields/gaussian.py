"""A linear field plus Gaussians, φ = [1, z, exp(−|z − centre|² / 2 width²) for each centre].

This is the basis of Li, Horowitz, Gingrich and Fakhri, Nat. Commun. 10, 1666 (2019), with the
centres placed where the data is and not on a grid.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor, nn

from torchep.data.columns import joined, row_sums, times
from torchep.data.scales import Scales
from torchep.devices import to_host
from torchep.fields.base import Field, Stored
from torchep.fields.basis import BasisField
from torchep.fields.coordinates import Coordinates
from torchep.fields.tabulated import tabulated
from torchep.options import FieldSpec

# The Gaussians in each covering of the data. In a plane, each is √3 times as fine as the last.
COVERINGS = (8, 24, 72, 216)
# A width is this share of the distance to the nearest centres, so that neighbours overlap well.
_WIDTH = 0.8
_POINTS, _ROUNDS = 2048, 4


class GaussianField(BasisField):
    """``centres`` (n, inputs) and ``widths`` (n,) are in the normalised coordinates z."""

    family = "gaussian"

    def __init__(
        self,
        coordinates: Coordinates,
        centres: Tensor,
        widths: Tensor,
        antisymmetric: bool = False,
        trainable_centres: bool = False,
    ) -> None:
        super().__init__(coordinates, antisymmetric, len(centres))
        self.centres = nn.Parameter(centres, requires_grad=trainable_centres)
        self.widths = nn.Buffer(widths)

    @classmethod
    def build(cls, spec: FieldSpec, coordinates: Coordinates, scales: Scales, seed: int) -> Self:
        count = spec.centres or min(16 * coordinates.outputs, 64)
        return cls._covering(spec, coordinates, scales, [count])[0]

    @classmethod
    def nested(
        cls, spec: FieldSpec, coordinates: Coordinates, scales: Scales, most: float
    ) -> Sequence[BasisField]:
        count = max(int(np.searchsorted(np.cumsum(COVERINGS), most, side="right")), 1)
        counts = [spec.centres] if spec.centres else COVERINGS[:count]
        return cls._covering(spec, coordinates, scales, counts)

    @classmethod
    def empty(cls, coordinates: Coordinates, stored: Stored) -> Self:
        count, new = stored.size("centres", least=0), coordinates.origin.new_empty
        flags = stored.flag("antisymmetric"), stored.flag("trainable_centres")
        return cls(coordinates, new(count, coordinates.inputs), new(count), *flags)

    def description(self) -> dict[str, Any]:
        return {**super().description(), "trainable_centres": self.centres.requires_grad}

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "gaussians": len(self.centres)}

    def lengths(self) -> np.ndarray:
        return np.append(np.zeros(1 + self.coordinates.inputs), to_host(self.widths))

    def for_many_points(self) -> Field:
        if self.coordinates.inputs != 2 or self.antisymmetric or len(self.centres) == 0:
            return self
        return tabulated(self.coordinates, self.weight, self.centres, self.widths) or self

    def functions(self, z: Tensor) -> Tensor:
        centres, precision = self.centres.to(z.dtype), self.widths.to(z.dtype) ** -2
        # One matrix product turns [1, z, |z|²] into the linear features and every exponent.
        terms = joined([super().functions(z), row_sums(z.square())[..., None]])
        constant = -centres.square().sum(-1, keepdim=True) / 2
        exponents = torch.cat([constant, centres, torch.full_like(constant, -0.5)], -1).T
        linear = z.new_ones(len(exponents)).diag()[:, :-1]
        values = times(terms, torch.cat([linear, exponents * precision / math.log(2)], -1))
        # Base 2 is faster. The floor keeps products of far tails out of the slow subnormal range.
        values[..., linear.shape[1] :].clamp_(min=-26.0).exp2_()
        return values

    @classmethod
    def _covering(
        cls, spec: FieldSpec, coordinates: Coordinates, scales: Scales, counts: Sequence[int]
    ) -> list[Self]:
        """Return a field for each of ``counts``, with that covering and all those before it."""
        new = coordinates.origin.new_tensor
        z = to_host(coordinates(new(scales.positions)))
        placed = zip(*(_place_centres(z, count) for count in counts), strict=True)
        centres, widths = (np.concatenate(part) for part in placed)
        flags = spec.antisymmetric, spec.trainable_centres
        ends = np.cumsum(counts)
        return [cls(coordinates, new(centres[:end]), new(widths[:end]), *flags) for end in ends]


def _place_centres(z: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return centres (count, inputs) and widths (count,) that cover the positions ``z``.

    Farthest-point seeds reach the tails, where currents are often strong; a few rounds of k-means
    then pull them in from outliers. Nothing is random, so a change of units changes nothing.
    """
    points = np.ascontiguousarray(z[:: max(len(z) // max(_POINTS, 8 * count), 1)])
    seeds = [int(np.square(points - points.mean(0)).sum(1).argmin())]
    distance = np.full(len(points), np.inf)
    for _ in range(count - 1):
        np.minimum(distance, cdist(points[seeds[-1:]], points, "sqeuclidean")[0], out=distance)
        seeds.append(int(distance.argmax()))
    centres = points[seeds]
    for _ in range(_ROUNDS):
        nearest = cdist(points, centres, "sqeuclidean").argmin(1)
        sums = centres.copy()
        np.add.at(sums, nearest, points)
        centres = sums / (np.bincount(nearest, minlength=count) + 1)[:, None]
    if count < 3:
        return centres, np.ones(count)
    spacing = np.sort(cdist(centres, centres), 1)[:, 1:3].mean(1)
    typical = max(float(np.median(spacing)), 1e-2)
    return centres, _WIDTH * np.clip(spacing, typical / 2, 2 * typical)
