"""The moments of a field's current along tracks, for ``diffusion.calibration``.

To find the mean current m and its variance v at zero lag, three moments are measured at each lag k,

    current     J_k = ½ [g(t) + g(t + k)] · [x(t + k) − x(t)],    whose mean is m k + ...
    overlap     G_k = ⟨g(t + k) g(t)ᵀ⟩,                           which is ⟨g gᵀ⟩ + ...
    step        M_k = Cov[x(t + k) − x(t)],                       which is 2σ² + 2D k + ...

and each is extrapolated to zero lag (``extrapolation``), after the part that a linear model
explains has been taken out (``linear_model``). Where the noise is uniform, v = tr(2D G₀). That form
holds only the unpredictable part of J, so it stays right where one frame dissipates several k_B.
Where the noise depends on position, v is the slope of Var J_k, which converges more slowly. The two
are weighted by their errors.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchep.currents import lagged_current, not_finite
from torchep.data.blocks import Blocks
from torchep.data.sample import Sample
from torchep.devices import to_host
from torchep.fields import Field
from torchep.methods.diffusion.calibration import (
    ERROR_PER_DECAY,
    MOST_VARIANCE_ERROR,
    Calibration,
    LagMoments,
    calibrate,
)
from torchep.methods.diffusion.extrapolation import (
    decay_of,
    exposure_of,
    weighted,
    zero_lag_weights,
)
from torchep.methods.diffusion.nonlinearity import Nonlinearity
from torchep.methods.overdamped.frames import Frames, Normalisation, StepBatch
from torchep.methods.overdamped.linear_model import (
    diffusion,
    even,
    fit_linear_model,
    odd,
    step_covariances,
)
from torchep.stats.delta import Sums, differentiable
from torchep.stats.interval import Scores
from torchep.stats.tolerances import SIGMAS, TINY

# The decay per frame up to which frames are averaged, for uniform and for local noise.
_UNIFORM_DECAY, _LOCAL_DECAY = 0.06, 0.02


@dataclass(frozen=True)
class Gauge:
    """A ``field``, with the normalisation and the ``calibration`` that make its current entropy."""

    field: Field
    norm: Normalisation
    calibration: Calibration
    training: Scores
    shape: Nonlinearity
    moments: "TrackMoments"

    @classmethod
    def fitted(cls, field: Field, frames: Frames, shape: Nonlinearity) -> "Gauge":
        """Calibrate ``field`` on the training ``frames``, whose nonlinearity is ``shape``."""
        field = field.for_many_points()
        if shape.found:
            frames = fine_enough(field, frames, _LOCAL_DECAY if shape.variation else _UNIFORM_DECAY)
        return cls._calibrated(field, frames, shape)

    @classmethod
    def _calibrated(cls, field: Field, frames: Frames, shape: Nonlinearity) -> "Gauge":
        sums = field_sums(field, frames, shape.variation > 0)
        with differentiable():
            calibration = calibrate(moments := TrackMoments(sums, frames.norm, shape))
        training = calibration.scores(sums, sums["steps"] * frames.norm.duration)
        return cls(field, frames.norm, calibration, training, shape, moments)

    def thinned(self, training: Blocks, factor: int) -> "Gauge | None":
        """Calibrate the same field at ``factor`` times the stride, if enough lags are left."""
        norm = self.norm
        frames = Frames.of(training, norm.scales, norm.coordinates, factor * norm.stride)
        if frames.norm.lags < min(norm.lags, 3):
            return None
        return self._calibrated(self.field, frames, self.shape)

    @property
    def local(self) -> bool:
        """Whether the calibration lets the noise depend on position."""
        return "current_squares" in self.calibration.variance.weights

    def sums(self, blocks: Blocks) -> Sums:
        return field_sums(self.field, Frames(blocks, self.norm), self.local)

    def scores(self, sums: Sums) -> Scores:
        return self.calibration.scores(sums, sums["steps"] * self.norm.duration)


def field_sums(field: Field, frames: Frames, squares: bool = False) -> Sums:
    """Return ``Frames.motion`` and the field's own sums over each block.

    "currents" (lags,) are those of J_k, "overlaps" (lags, rank, rank) those of G_k, and "slope"
    (rank, 1 + rank) those of g [1, p]ᵀ. "current_squares", of J_k², are there if ``squares``.
    "flows" (lags, rank, rank) are those of the outer product whose trace is J_k.
    """
    norm, motion = frames.norm, frames.motion
    if field.affine and not squares and not norm.scales.angles:
        matrix = norm.from_steps.T @ frames.affine(field)
        slope, inner = matrix @ motion["gram"], matrix[:, 1:]
        overlaps = (slope @ matrix.T)[:, None] - inner @ motion["squares"] @ inner.T / 2
        return motion | {
            "currents": np.tensordot(frames.affine_currents, matrix.T, 2),
            "flows": matrix @ frames.affine_currents,
            "overlaps": overlaps,
            "slope": slope,
        }

    def measure(steps: StepBatch) -> dict[str, Tensor]:
        g, columns = steps.field(field), []
        for lag in range(1, norm.lags + 1):
            weights, current = steps.weights(lag), lagged_current(g, steps.moves(lag), lag)
            counted, overlap = current * weights[:, 0], (g[..., :-lag] * weights) @ g[..., lag:].mT
            flow = (g[..., :-lag] + g[..., lag:]).mul_(weights) @ steps.moves(lag).mT / 2
            columns.append((counted.sum(-1), (counted * current).sum(-1), overlap, flow))
        stacked = (torch.stack(column, 1) for column in zip(*columns, strict=True))
        sums = dict(zip(("currents", "current_squares", "overlaps", "flows"), stacked, strict=True))
        weights = steps.weights(1)
        return sums | {
            "slope": g[..., :-1] @ torch.cat([weights, steps.z[..., :-1] * weights], 1).mT
        }

    sums = frames.sums(measure, field.width)
    if not np.isfinite(sums["current_squares"]).all():
        raise not_finite()
    if not norm.scales.angles:
        sums["slope"][..., 1:] = sums["slope"][..., 1:] @ norm.position_to_steps.T
    return motion | sums


@torch.no_grad()
def fine_enough(field: Field, frames: Frames, most_decay: float) -> Frames:
    """Average fewer frames if the field forgets itself faster than the positions do."""
    norm, data = frames.norm, frames.blocks.data
    least = norm.scales.averaging.least
    if norm.stride == least:
        return frames
    positions = norm.to_steps.new_tensor(Sample(data).frames([0, least, least + norm.stride]))
    g = to_host(field(positions)) @ norm.from_steps
    near, far = np.square(g[1:] - g[0]).sum((1, 2))
    decay = (far - near) / max(2 * np.square(g[0]).sum() - near, TINY)
    stride = max(norm.stride >> int(np.ceil(np.log2(np.clip(decay / most_decay, 1, 2**30)))), least)
    if stride == norm.stride:
        return frames
    return Frames.of(frames.blocks, norm.scales, norm.coordinates, stride)


class TrackMoments(LagMoments):
    """The moments of ``field_sums``, for frames whose nonlinearity is ``shape``."""

    def __init__(self, sums: Sums, norm: Normalisation, shape: Nonlinearity) -> None:
        super().__init__(sums)
        self.variation = shape.variation
        means, self.model = self.means, fit_linear_model(self.means, norm.scales)
        self.decay = decay_of(to_host(means["overlaps"]).trace(axis1=1, axis2=2))
        variances = to_host(step_covariances(means)).trace(axis1=1, axis2=2)
        self.exposure = exposure_of(variances, norm.stride)
        self.exact = not shape.found and self.model is not None
        # Two lags and the linear model are all that a linear process needs.
        self.lags = min(norm.lags, 2) if self.exact else norm.lags
        if self.model is not None:
            products = means["slope"][:, 1:] - means["slope"][:, :1] * means["gram"][0, 1:]
            self.slope = torch.linalg.solve(self.model.spread, products, left=False).detach()
        self.overlap = self.overlap_at_zero()

    def overlap_at_zero(self) -> Tensor:
        """Return G₀. The overlap is smooth and nearly free of scatter, so it takes every lag."""
        weights = self._weights(len(self.means["overlaps"]), 0)
        overlap = weighted(weights, even(self.means["overlaps"]))
        if self.model is None:
            return overlap
        linear = even(self.slope @ self.model.covariances @ self.slope.T)
        return overlap + linear[0] - weighted(weights, linear[1:])

    def mean(self, lags: int) -> Tensor:
        return self.flows(lags).trace()

    def flows(self, lags: int) -> Tensor:
        """Return ⟨g ∘ dxᵀ⟩. The model's curve has an offset, so with it the data's gets one too."""
        weights = self._weights(lags, 1, offset=self.exact)
        if self.model is None or not self.exact:
            return weighted(weights, self.means["flows"])
        missed = odd(self.model.derivative - weighted(weights, self.model.covariances[1:]))
        return weighted(weights, self.means["flows"]) + self.slope @ missed.mT

    def noise(self, lags: int) -> Tensor:
        """Return 2D."""
        return diffusion(self.means, self.model, lags, self.decay, self.exposure)

    def variance(self, lags: int) -> Tensor:
        """Return v = tr(2D G₀)."""
        return (self.noise(lags) * self.overlap).sum()

    def local_variance(self, lags: int) -> Tensor:
        """Return v as the slope of Var J_k."""
        variances = self.means["current_squares"] - self.means["currents"] ** 2
        return weighted(self._weights(lags, 1, offset=True), variances)

    def finished(self, mean_lags: int, variance_lags: int) -> tuple[Tensor, float]:
        v, bias = self.variance(variance_lags), 0.0 if self.exact else ERROR_PER_DECAY * self.decay
        if not (variance_lags > 1 and v > 0 and (self.variation or self._contradicted(v))):
            return v, bias
        v, left = self._with_local_noise(v)
        return v, float(np.hypot(bias, left))

    def _contradicted(self, uniform: Tensor) -> bool:
        """Whether Var J_k grows far faster than the uniform form allows.

        A field that is large only where the system never lingers, as between wells or sites, has
        forgotten itself after one frame. Its overlap then misses most of its variance.
        """
        if self.exact or "current_squares" not in self.sums:
            return False
        local = self.local_variance(min(self.lags, 3))
        allowed = 2 * self.decay * uniform.item() + 2 * self.mean(1).item() ** 2
        return bool(local - uniform > SIGMAS * self.error(local - uniform) + allowed)

    def _with_local_noise(self, uniform: Tensor) -> tuple[Tensor, float]:
        """Weight the two forms of v by their errors, and return the relative bias that is left."""
        local = self.local_variance(self.converged(self.local_variance, 3, self.rate_error()))
        scatter, size = min(self.error(local), self.error(local - uniform)), local.item()
        if not scatter < MOST_VARIANCE_ERROR * size:
            return uniform, float(np.sqrt(self.variation))
        # On warped beads, the local form is off by up to its decay per frame.
        local_doubt = (scatter / size) ** 2 + self.decay**2
        # The noise's variation bounds the uniform form's error, unless the gap shows more.
        uniform_doubt = max(self.variation, np.square(uniform.item() / size - 1) - local_doubt)
        share = uniform_doubt / (uniform_doubt + local_doubt)
        left = np.hypot(share * self.decay, (1 - share) * np.sqrt(self.variation))
        return uniform + share * (local - uniform), float(left)

    def _weights(self, lags: int, power: int, offset: bool = False) -> np.ndarray:
        return zero_lag_weights(lags, power, self.decay, self.exposure, offset)
