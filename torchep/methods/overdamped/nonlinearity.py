"""The test of ``diffusion.nonlinearity`` on tracks in a steady state.

In many dimensions a random wave meets little of any structure, so most waves lie where the linear
model points: along its modes, and in the planes in which it turns. A drift that no wave meets still
correlates the steps, so the model is also tested at its longest lag.
"""

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchep.devices import all_to_device, to_host
from torchep.methods.diffusion.nonlinearity import (
    FARTHEST,
    WAVE_DIMENSIONS,
    Nonlinearity,
    departures,
    is_real,
    variation,
    wave_design,
    wave_features,
)
from torchep.methods.overdamped.frames import Frames, StepBatch
from torchep.methods.overdamped.linear_model import fit_linear_model, step_covariances
from torchep.stats.delta import Means, differentiable
from torchep.stats.jackknife import mean_rate
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.significance import student_p_value
from torchep.stats.tolerances import SINGLE, STRICT

# The test reads about this many values at most, which bounds its cost.
_MOST_VALUES = 2**22


def nonlinearity_of(frames: Frames, markov: bool = True) -> Nonlinearity:
    """Test the training ``frames``. Correlated steps count only if they are to be ``markov``."""
    norm, pairs = frames.norm, frames.blocks.pairs
    inputs, rank, angles = norm.coordinates.inputs, len(norm.to_steps), bool(norm.scales.angles)
    forward, bending, covariance = _regressions(frames)
    waves = _waves(frames)
    matrices = waves, forward, bending, inverse_root(covariance)
    x, *maps = all_to_device(
        (norm.scales.positions, *matrices), norm.to_steps.device, norm.to_steps.dtype
    )
    to_features, to_forward, to_bending, to_unit = (matrix.float() for matrix in maps)

    def measure(steps: StepBatch) -> dict[str, Tensor]:
        u, inside = steps.moves(1), steps.weights(2).sign()
        linear = torch.cat([inside, steps.z[..., 1:-1] * inside], 1)
        a = (to_unit @ (u.diff(dim=-1) - to_bending @ linear)).clamp_(-FARTHEST, FARTHEST)
        targets = torch.cat([u[..., 1:] - to_forward @ linear, a * a, a * a.roll(1, 1), inside], 1)
        return {"cross": (targets @ wave_features(to_features, linear).mT).mT}

    every = 1 + int(frames.motion["steps"].sum()) * rank // _MOST_VALUES
    sums = frames.sums(measure, len(waves) + 2 * rank, every)
    # Whitening by the very frames that are tested would inflate the test where motion is slow.
    positions = norm.coordinates(x).float().T
    sample = wave_features(to_features, torch.cat([torch.ones_like(positions[:1]), positions]))
    z = departures(sums["cross"], to_host(sample))
    drift, noise = z[:, 1 + inputs :, :rank], z[:, 1:, rank:]
    if not is_real(noise, pairs):
        return Nonlinearity(angles or is_real(drift, pairs) or (markov and _misfits(frames)))
    # The products of neighbouring components stand for all rank - 1 that each one has.
    noise = noise * np.repeat(np.sqrt([1 / rank, (rank - 1) / rank]), rank)
    # Without a camera's noise, Var a is twice the growth of a displacement's variance.
    squares = frames.motion["squares"].sum(0) / frames.motion["steps"].sum()
    growth = np.diff(np.trace(squares, axis1=1, axis2=2), prepend=0)[:2][-1]
    diffusive = 2 * growth / np.trace(covariance)
    return Nonlinearity(True, variation(noise, sums["steps"], pairs, diffusive))


def _misfits(frames: Frames) -> bool:
    """Test whether the longest steps have the variance that the linear model foretells."""
    with differentiable():
        means = Means(frames.motion)
        if (model := fit_linear_model(means, frames.norm.scales)) is None:
            return False
        excess = step_covariances(means)[-1] - 2 * (model.spread - model.covariances[-1])
        shares = means.linearised(excess.trace())(frames.motion)
    mean, error = mean_rate(shares, frames.motion["steps"])
    return frames.norm.lags > 2 and 2 * student_p_value(abs(mean), error, len(shares)) < STRICT


def _waves(frames: Frames) -> np.ndarray:
    """Return the ``wave_design`` for these frames."""
    norm, inputs = frames.norm, frames.norm.coordinates.inputs
    modes, spaces = np.empty((0, inputs)), [np.eye(inputs)]
    if not norm.scales.angles and inputs > 1:
        to_z = np.linalg.inv(norm.position_to_steps)
        steps = to_z @ frames.motion["squares"][:, 0].sum(0) @ to_z.T
        areas = to_z @ frames.motion["areas"][:, 0, :, 1:].sum(0) @ to_z.T
        modes = np.linalg.eigh(steps)[1].T
        if inputs > WAVE_DIMENSIONS:
            turning = np.linalg.svd(areas - areas.T)[2]
            spaces += [turning[:2], turning[:WAVE_DIMENSIONS]]
    return wave_design(modes, spaces, len(norm.scales.angles))


def _regressions(frames: Frames) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coefficients of u and of a on [1, z], and the covariance of what is left of a."""
    norm, count = frames.norm, max(frames.motion["steps"].sum(), 1)
    gram, areas, squares = (frames.motion[n].sum(0) / count for n in ("gram", "areas", "squares"))
    shift, rank = areas[0, :, :1], len(norm.to_steps)
    covariance = 4 * squares[0] - squares[:2][-1] + SINGLE * np.eye(rank)
    if norm.scales.angles:
        forward = np.pad(shift, ((0, 0), (0, norm.coordinates.inputs)))
        return forward, 0 * forward, covariance
    # In a steady state, ⟨a⟩ is zero and ⟨a pᵀ⟩ is minus the covariance of a step.
    bends = np.pad(shift * shift.T - squares[0], ((0, 0), (1, 0)))
    to_z = linalg.block_diag(1, np.linalg.inv(norm.position_to_steps))
    regress = to_z.T @ np.linalg.pinv(to_z @ gram @ to_z.T, hermitian=True)
    return areas[0] @ regress, bends @ regress, covariance - bends @ regress @ to_z @ bends.T
