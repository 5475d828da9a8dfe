"""A field that depends on time too: d(x, t) = φ(z) @ weight(t), with a row of weights for each bin.

The features φ are those of a linear, Gaussian or network field.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.fields.base import Arguments, NormalisedField, Stored, check_periods
from torchep.fields.basis import BasisField
from torchep.fields.coordinates import Coordinates
from torchep.fields.families import describe, skeleton
from torchep.modules import copy_to

_INNER = ("linear", "gaussian", "network")


class DrivenField(NormalisedField):
    """``weights`` is (bins, features, outputs), for equal bins of ``duration`` after ``start``.

    A ``cyclic`` field then repeats itself. Any other keeps its first and last weights outside.
    """

    family = "driven"
    weights: Tensor

    def __init__(
        self, inner: BasisField, weights: Tensor, start: float, duration: float, cyclic: bool
    ) -> None:
        super().__init__(inner.coordinates)
        self.inner, self.start, self.duration, self.cyclic = inner, start, duration, cyclic
        self.register_buffer("weights", weights)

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
        return cls(inner, weights, start, duration, stored.flag("cyclic"))

    @property
    def width(self) -> int:
        return self.inner.weight.numel()

    def description(self) -> dict[str, Any]:
        times = {"start": float(self.start), "duration": float(self.duration)}
        return {"inner": describe(self.inner), **times, "cyclic": bool(self.cyclic)}

    def settings(self) -> dict[str, Any]:
        return self.inner.settings()

    def options(self) -> dict[str, Any]:
        return {"cycle": self.duration} if self.cyclic else {"time_resolved": True}

    def placed(self, data: Trajectories) -> Self:
        """Return a copy that serves ``data``, or refuse the data."""
        copy = copy_to(self, data.device).requires_grad_(False)
        copy(data.sample(2, 2).x, 0.0)
        check_periods(copy.coordinates.phases, data)
        return copy

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        return [(x := rows(), [0]), (x[:, 0].clone(), [0])]

    def at_times(self, x: Tensor, t: Tensor) -> Tensor:
        return self(x, t)

    def weights_at(self, t: Tensor) -> Tensor:
        """Return the (..., features, outputs) weights at the times ``t``."""
        phase = (t - self.start) / self.duration
        phase, bins = phase.remainder(1) if self.cyclic else phase, len(self.weights)
        return self.weights[(phase * bins).clamp(0, bins - 1).long().to(self.weights.device)]

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """Map (..., dim) positions, and one time or (...,) times, to (..., dim) values."""
        if t is None:
            raise InputError(
                "This field depends on time, so call it as field(x, t). torchep.apply measures it "
                "on new data, and report.curves.entropies holds each repeat's entropy."
            )
        if not isinstance(t, Tensor):
            t = torch.as_tensor(t, dtype=torch.float64, device="cpu")
        inner = self.inner
        features = inner.features(inner.coordinates(x).to(self.weights.dtype))
        return inner.coordinates.covector((features[..., None] * self.weights_at(t)).sum(-2), x)

    def _gain(self) -> Tensor:
        return self.weights
