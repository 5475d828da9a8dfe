"""A field that depends on time too: d(x, t) = φ(z) @ weight(t), with a row of weights for each bin.

The features φ are those of a linear, Gaussian or network field.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchep.fields.base import Arguments, NormalisedField, Stored, given_times
from torchep.fields.basis import BasisField
from torchep.fields.coordinates import Coordinates
from torchep.fields.families import describe, skeleton
from torchep.fields.units import numbering
from torchep.modules import like

_INNER = ("linear", "gaussian", "network")


class DrivenField(NormalisedField):
    """``weights`` is (bins, features, outputs), for equal bins of ``duration`` after ``start``.

    A ``cyclic`` field then repeats itself. Any other keeps its first and last weights outside. A
    ``smooth`` one, which can be trained, has a row for each wave in place of each bin: the k-th is
    cos(kπ phase) / (1 + k), or in a cycle the k-th term of a Fourier series, as damped.
    """

    family = "driven"

    def __init__(
        self,
        inner: BasisField,
        weights: Tensor,
        start: float,
        duration: float,
        cyclic: bool,
        smooth: bool = False,
    ) -> None:
        super().__init__(inner.coordinates)
        self.inner, self.start, self.duration, self.cyclic = inner, start, duration, cyclic
        self.smooth = smooth
        (inner.weight if smooth else inner).requires_grad_(False)
        self.weights = nn.Parameter(weights) if smooth else nn.Buffer(weights)

    @classmethod
    def empty(cls, coordinates: Coordinates, stored: Stored) -> Self:
        description = stored.description.get("inner")
        if not isinstance(description, dict) or description.get("family") not in _INNER:
            raise ValueError("its inner field is not described")
        inner: Any = skeleton(stored.part("inner.", description))
        start, duration = (stored.description.get(name) for name in ("start", "duration"))
        if not (isinstance(start, float) and isinstance(duration, float)):
            raise ValueError("its times are not numbers")
        if not (math.isfinite(start) and 0 < duration < math.inf):
            raise ValueError("its times are impossible")
        weights = inner.weight.new_empty(stored.size("weights"), *inner.weight.shape)
        smooth = "smooth" in stored.description and stored.flag("smooth")
        return cls(inner, weights, start, duration, stored.flag("cyclic"), smooth)

    @property
    def width(self) -> int:
        return self.inner.weight.numel()

    def description(self) -> dict[str, Any]:
        times = {"start": float(self.start), "duration": float(self.duration)}
        flags = {"cyclic": bool(self.cyclic), **({"smooth": True} if self.smooth else {})}
        return {"inner": describe(self.inner), **times, **flags}

    def settings(self) -> dict[str, Any]:
        return self.inner.settings()

    def options(self) -> dict[str, Any]:
        return {"cycle": self.duration} if self.cyclic else {"time_resolved": True}

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        return [(x := rows(), [0]), (x[:, 0].clone(), [0])]

    def at_times(self, x: Tensor, t: Tensor) -> Tensor:
        return self(x, t)

    def weights_at(self, t: Tensor) -> Tensor:
        """Return the (..., features, outputs) weights at the times ``t``."""
        phase = (t - self.start) / self.duration
        phase, bins = phase.remainder(1) if self.cyclic else phase, len(self.weights)
        if self.smooth:
            k = numbering(self.weights, bins).to(self.weights.dtype)
            turns = like(self.weights, phase.clamp(0, 1))[..., None]
            angles = 2 * (k / 2).ceil() * turns - k % 2 / 2 if self.cyclic else k * turns
            waves = (torch.pi * angles).cos() / (1 + k)
            return (waves @ self.weights.flatten(1)).unflatten(-1, self.weights.shape[1:])
        return self.weights[(phase * bins).clamp(0, bins - 1).long().to(self.weights.device)]

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Map (..., dim) positions, and one time or (...,) times, to (..., dim) values."""
        inner, t = self.inner, given_times(t)
        features = inner.features(inner.coordinates(x).to(self.weights.dtype))
        return inner.coordinates.covector((features[..., None] * self.weights_at(t)).sum(-2), x)

    def _gain(self) -> Tensor:
        return self.weights
