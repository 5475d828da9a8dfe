"""Σ and m of ``diffusion.equations`` for tracks, measured in one pass.

For uniform noise, Σ = ⟨φ φᵀ⟩ ⊗ 1. For noise that depends on position, Σ = ⟨φ φᵀ ⊗ a aᵀ⟩, where a is
the second difference of the position, scaled to unit covariance. Unlike a step, it holds no part of
the current. Each weight then counts as a feature of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchep.currents import basis_currents
from torchep.devices import piece_size, to_host, widest_float
from torchep.fields import BasisField
from torchep.methods.diffusion.choice import Bases
from torchep.methods.diffusion.equations import LEAST_DIFFUSION, Equations
from torchep.methods.diffusion.growth import Levels
from torchep.methods.overdamped.frames import Frames, StepBatch
from torchep.methods.overdamped.linear_model import diffusion, fit_linear_model
from torchep.stats.delta import Means
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.significance import agreement_p_value
from torchep.stats.tolerances import CERTAIN, DOUBLE, SINGLE

# From n steps, a local Σ of p weights costs about 3p/n of the rate.
_ROWS_PER_WEIGHT, _LEAST_ROWS = 200, 25_000
# Frames this close are alike, so Σ loses nothing by skipping those between.
_MOST_SKIP = 4
# Three lags give each element of 2D a variance of 15/n, which costs 15 rank/n of the rate.
_STEPS_PER_DIRECTION = 2000
# This sets speed, and no result.
_BAND = 72


@dataclass(frozen=True, kw_only=True)
class TrackEquations(Equations, Bases):
    """The equations of nested ``fields``, on some training ``frames``.

    Attributes:
        whitening: (rank, rank) turns u into steps of unit diffusion.
        nonlinear: whether the frames are not those of a linear Gaussian process.
    """

    fields: Sequence[BasisField]
    frames: Frames
    whitening: np.ndarray
    nonlinear: bool
    per_time: float

    def kept(self, levels: Levels) -> np.ndarray:
        features = len(self.fields[levels[0]].weight)
        return np.arange(features * len(self.covariance) // len(self.fields[-1].weight))

    def field(self, levels: Levels, ridge: float = 1.0) -> BasisField:
        """Return the field of these ``levels``, with its best weights."""
        field, weights = self.fields[levels[0]], self.solve(levels, ridge).weights
        weight = weights.reshape(len(field.weight), -1) @ self.whitening
        return field.with_weight(weight / self.frames.norm.step_size)

    def nested_currents(self, frames: Frames | None = None) -> list[np.ndarray]:
        """Return every field's whitened currents, on the training frames or on other ``frames``."""
        basis, sums = self.fields[-1], None
        if frames is not None:
            if basis.affine:
                sums = _affine(basis, frames)[1]
            else:
                sums = frames.sums(lambda steps: _measure(basis, steps)[0], basis.width)["currents"]
            sums = (sums @ self.whitening.T).reshape(len(sums), *self.sums.shape[1:])
        currents = self.currents(self.most, sums)
        return [currents[:, : len(self.kept((level,)))] for level in range(len(self.fields))]

    def least_p_value(self) -> float:
        """Return the smallest p-value with which any field finds a current in training."""
        return min(agreement_p_value(z, self.pairs) for z in self.nested_currents())

    @property
    def may_hide_a_current(self) -> bool:
        """In a plane, nonlinear motion with no broad current may still have a narrow one."""
        return self.nonlinear and len(self.whitening) == 2 and self.least_p_value() >= CERTAIN

    def in_sample(self, levels: Levels) -> float:
        return 2 * np.square(self.currents(levels).sum(0) / self.steps.sum()).sum() * self.per_time

    def on_validation(self, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        validation = self.frames.blocks.validation
        z = self.currents(levels).reshape(len(validation), -1)
        others = self.pairs[validation].all(0)
        entropy = 2 * z[validation] @ z[others].sum(0) / max(self.steps[others].sum(), 1)
        return entropy, np.maximum(self.steps[validation], 1) / self.per_time


def track_equations(
    fields: Sequence[BasisField], least: int, frames: Frames, nonlinear: bool, local_noise: bool
) -> TrackEquations:
    """Measure the equations of ``fields``, of which a fit keeps at least the one at ``least``.

    ``local_noise`` lets the diffusion depend on position.
    """
    basis, whitening, steps = fields[-1], _whitening(frames), frames.motion["steps"]
    covariance, sums, rows = _sums(basis, frames, whitening, local_noise)
    # A bump's ridge is the share of the data that it takes to diffuse across. That tames the bumps
    # that the data crossed only once or twice, and barely touches the others.
    lengths = basis.lengths() / frames.norm.step_size
    shares = lengths**2 / max(steps.sum(), 1) + 2 * (lengths > 0) / rows
    return TrackEquations(
        least=(min(least, len(fields) - 1),),
        most=(len(fields) - 1,),
        covariance=covariance,
        ridge=np.repeat(shares, len(covariance) // len(shares)),
        sums=sums,
        steps=steps,
        pairs=frames.blocks.pairs,
        fields=fields,
        frames=frames,
        whitening=whitening,
        nonlinear=nonlinear,
        per_time=1 / frames.norm.duration,
    )


def _sums(
    basis: BasisField, frames: Frames, whitening: np.ndarray, local_noise: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return Σ, each block's basis currents, and the number of steps that Σ comes from."""
    counts = frames.motion["steps"]
    if basis.affine and not local_noise:
        matrix, currents = _affine(basis, frames)
        rows = max(counts.sum(), 1)
        gram = matrix @ frames.motion["gram"].sum(0) @ matrix.T / rows
        return gram, currents @ whitening.T, rows
    features, rank = basis.weight.shape
    size = features * rank if local_noise else features
    wanted = max(_ROWS_PER_WEIGHT * size, _LEAST_ROWS)
    skip = int(np.clip(counts.sum() // wanted, 1, _MOST_SKIP))
    to_unit = frames.norm.to_steps.new_tensor(whitening, dtype=torch.float32)
    total = to_unit.new_zeros(size, size, dtype=widest_float(to_unit.device))
    band = piece_size(total.device, _BAND)

    def measure(steps: StepBatch) -> dict[str, Tensor]:
        sums, values = _measure(basis, steps)
        counted = steps.weights(2 if local_noise else 1)[..., ::skip].sign()
        rows = values[..., 1::skip][..., : counted.shape[-1]] * counted
        if local_noise:
            a = to_unit @ steps.moves(1).diff(dim=-1)[..., ::skip] * counted
            sums["bending"] = a @ a.mT
            rows = (rows[:, :, None] * a[:, None]).flatten(1, 2)
        rows = rows.transpose(0, 1).flatten(1)
        # Σ is symmetric, so only its upper triangle is summed, a band at a time.
        for start in range(0, size, band):
            total[start : start + band, start:].add_(rows[start : start + band] @ rows[start:].T)
        return sums | {"rows": counted.sum((1, 2))}

    sums = frames.sums(measure, max(basis.width, size // skip))
    rows = max(sums["rows"].sum(), 1)
    upper = to_host(total) / rows
    covariance = np.triu(upper) + np.triu(upper, 1).T
    currents = sums["currents"] @ whitening.T
    if local_noise:
        # The camera distorts the mean of a aᵀ, so that is scaled back to the identity.
        blocked = covariance.reshape(features, rank, features, rank)
        unit = inverse_root(sums["bending"].sum(0) / rows + DOUBLE * np.eye(rank))
        covariance = np.einsum("ik,akbl,lj->aibj", unit, blocked, unit, optimize=True)
        covariance, currents = covariance.reshape(size, size), currents.reshape(-1, size, 1)
    return covariance, currents, rows


def _affine(basis: BasisField, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
    matrix = frames.affine(lambda x: basis.features(basis.coordinates(x)))
    return matrix, matrix @ frames.affine_currents[:, 0]


def _measure(basis: BasisField, steps: StepBatch) -> tuple[dict[str, Tensor], Tensor]:
    features = basis.features(steps.z.mT).mT
    return {"currents": basis_currents(features, steps.moves(1) * steps.weights(1))}, features


def _whitening(frames: Frames) -> np.ndarray:
    """Return (2D)^(-1/2), for the diffusion that is left once the camera's effects are removed."""
    count, rank = max(frames.motion["steps"].sum(), 1), len(frames.norm.to_steps)
    lags = min(frames.norm.lags, 3 if count > _STEPS_PER_DIRECTION * rank else 2)
    means = Means(frames.motion)
    with torch.no_grad():
        clean = diffusion(means, fit_linear_model(means, frames.norm.scales), lags).numpy()
    step = to_host(means["squares"][0])
    share, axes = linalg.eigh(clean, step + SINGLE * max(step.max(), 1) * np.eye(rank))
    return (axes / np.sqrt(share.clip(max(LEAST_DIFFUSION, 2 / np.sqrt(count)), None))).T
