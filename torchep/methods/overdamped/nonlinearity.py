"""A cheap test of whether the data is anything but a linear Gaussian process.

In such a process, whatever the camera does, a step less its linear regression on the position z is
independent of z. So are the squares of the second difference a = u(t) − u(t − 1), less its own
regression. Both are regressed on z and on some plane waves sin(k · z + φ), and the blocks are asked
whether they agree on the result (``stats.significance``).

The step shows a nonlinear drift, and with it a density that is not Gaussian. The second difference
shows noise that depends on position: a current moves both of its steps alike, and drops out.

In many dimensions a random wave meets little of any structure, so most waves lie where the linear
model points: along its modes, and in the planes in which it turns. A drift that no wave meets still
correlates the steps, so the model is also tested at its longest lag.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchep.devices import all_to_device, to_host
from torchep.methods.overdamped.frames import Frames, StepBatch
from torchep.methods.overdamped.linear_model import fit_linear_model, step_covariances
from torchep.stats.delta import Means, differentiable
from torchep.stats.jackknife import mean_rate
from torchep.stats.linear_algebra import cholesky, inverse_root, whitened
from torchep.stats.significance import agreement, agreement_p_value, student_p_value

# A false alarm costs only time. This keeps it to a few estimates in a thousand.
_LEVEL = 1e-4
# Wavenumbers in units of the spread, from waves that are nearly quadratic to those of narrow wells.
_WAVENUMBERS, _MODE_WAVENUMBERS = (0.8, 5.0), (1.2, 2.8)
_WAVES_PER_INPUT, _MOST_MODES, _TURNING_DIMENSIONS = 6, 16, 4
# In standard deviations. Beyond it, one excursion would outweigh all the other blocks.
_FARTHEST = 4.0
# A combination of waves with less variance than this is not resolved by the sampled positions.
_RIDGE = 1e-3
# The test reads about this many values at most, which bounds its cost.
_MOST_VALUES = 2**22


@dataclass(frozen=True)
class Nonlinearity:
    """What the test found.

    Attributes:
        found: whether the data is not a linear Gaussian process. Angles never are.
        variation: the relative variance of the diffusion matrix over positions, or 0 if none
            shows. A fit that takes the noise to be uniform loses about this share of the rate.
    """

    found: bool
    variation: float


def nonlinearity_of(frames: Frames, markov: bool = True) -> Nonlinearity:
    """Test the training ``frames``. Correlated steps count only if they are to be ``markov``."""
    norm, pairs = frames.norm, frames.blocks.pairs
    inputs, rank, angles = norm.coordinates.inputs, len(norm.to_steps), bool(norm.scales.angles)
    forward, bending, covariance = _regressions(frames)
    waves = _waves(frames)
    matrices = np.vstack([np.eye(1 + inputs), waves]), forward, bending, inverse_root(covariance)
    to_features, to_forward, to_bending, to_unit = all_to_device(
        matrices, norm.to_steps.device, torch.float32
    )

    def features(linear: Tensor) -> Tensor:
        values = to_features @ linear.clamp(-_FARTHEST, _FARTHEST)
        values[..., 1 + inputs :, :].sin_()
        return values

    def measure(steps: StepBatch) -> dict[str, Tensor]:
        u, inside = steps.moves(1), steps.weights(2).sign()
        linear = torch.cat([inside, steps.z[..., 1:-1] * inside], 1)
        a = (to_unit @ (u.diff(dim=-1) - to_bending @ linear)).clamp_(-_FARTHEST, _FARTHEST)
        targets = torch.cat([u[..., 1:] - to_forward @ linear, a * a, a * a.roll(1, 1), inside], 1)
        return {"cross": (targets @ features(linear).mT).mT}

    every = 1 + int(frames.motion["steps"].sum()) * rank // _MOST_VALUES
    sums = frames.sums(measure, len(waves) + 3 * rank, every)
    cross, totals = sums["cross"], sums["cross"][:, 0].sum(0)
    centred = cross[..., :-1] - cross[..., -1:] * totals[:-1] / max(totals[-1], 1)
    # Whitening by the very frames that are tested would inflate the test where motion is slow.
    positions = norm.coordinates(norm.to_steps.new_tensor(norm.scales.positions)).float().T
    sample = to_host(features(torch.cat([torch.ones_like(positions[:1]), positions])))
    z = whitened(cholesky(sample @ sample.T / len(sample.T), _RIDGE), centred)
    drift, noise = z[:, 1 + inputs :, :rank], z[:, 1:, rank:]
    if not _is_real(noise, pairs):
        return Nonlinearity(angles or _is_real(drift, pairs) or (markov and _misfits(frames)), 0.0)
    # The products of neighbouring components stand for all rank - 1 that each one has.
    noise = noise * np.repeat(np.sqrt([1 / rank, (rank - 1) / rank]), rank)
    # Camera noise is uniform, and dilutes the variation. Without it, Var a is 2 in these units.
    squares = frames.motion["squares"].sum(0) / frames.motion["steps"].sum()
    growth = np.diff(np.trace(squares, axis1=1, axis2=2), prepend=0)[:2][-1]
    share = np.clip(2 * growth / np.trace(covariance), 0.1, 1)
    return Nonlinearity(True, float(max(agreement(noise, sums["steps"], pairs), 0) / share**2))


def _is_real(sums: np.ndarray, pairs: np.ndarray) -> bool:
    """Test (blocks, ...) ``sums`` for a signal that is spread over them, or that lies in one."""
    flat, blocks = sums.reshape(len(sums), -1), len(sums)
    largest = np.max(np.abs(flat.mean(0)) / np.maximum(flat.std(0), 1e-300)) * np.sqrt(blocks - 1)
    alone = 2 * flat.shape[1] * student_p_value(largest, 1.0, blocks)
    return min(alone, agreement_p_value(sums, pairs)) < _LEVEL


def _misfits(frames: Frames) -> bool:
    """Test whether the longest steps have the variance that the linear model foretells."""
    with differentiable():
        means = Means(frames.motion)
        if (model := fit_linear_model(means, frames.norm.scales)) is None:
            return False
        excess = step_covariances(means)[-1] - 2 * (model.spread - model.covariances[-1])
        shares = means.linearised(excess.trace())(frames.motion)
    mean, error = mean_rate(shares, frames.motion["steps"])
    return frames.norm.lags > 2 and 2 * student_p_value(abs(mean), error, len(shares)) < _LEVEL


def _waves(frames: Frames) -> np.ndarray:
    """Return each wave's phase and wave vector, (waves, 1 + inputs)."""
    norm, inputs = frames.norm, frames.norm.coordinates.inputs
    # The design is fixed: its generator is private, and always starts alike.
    design, spaces, along_modes = np.random.default_rng(0), [np.eye(inputs)], []
    if not norm.scales.angles and inputs > 1:
        to_z = np.linalg.inv(norm.position_to_steps)
        steps = to_z @ frames.motion["squares"][:, 0].sum(0) @ to_z.T
        areas = to_z @ frames.motion["areas"][:, 0, :, 1:].sum(0) @ to_z.T
        modes = np.linalg.eigh(steps)[1].T[:_MOST_MODES]
        along_modes = [
            np.append(phase, k * mode)
            for mode, k, phase in product(modes, _MODE_WAVENUMBERS, (0, np.pi / 2))
        ]
        if inputs > _TURNING_DIMENSIONS:
            turning = np.linalg.svd(areas - areas.T)[2]
            spaces += [turning[:2], turning[:_TURNING_DIMENSIONS]]
    waves = []
    for space in spaces:
        count = _WAVES_PER_INPUT * min(
            len(space), _TURNING_DIMENSIONS * (1 + len(norm.scales.angles))
        )
        directions = design.normal(size=(count, len(space))) @ space
        lengths = np.geomspace(*_WAVENUMBERS, count) / np.linalg.norm(directions, axis=1)
        waves += list(
            np.column_stack([design.uniform(0, 2 * np.pi, count), directions * lengths[:, None]])
        )
    return np.array([*along_modes, *waves])


def _regressions(frames: Frames) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coefficients of u and of a on [1, z], and the covariance of what is left of a."""
    norm, count = frames.norm, max(frames.motion["steps"].sum(), 1)
    gram, areas, squares = (frames.motion[n].sum(0) / count for n in ("gram", "areas", "squares"))
    shift, rank = areas[0, :, :1], len(norm.to_steps)
    covariance = 4 * squares[0] - squares[:2][-1] + 1e-6 * np.eye(rank)
    if norm.scales.angles:
        forward = np.pad(shift, ((0, 0), (0, norm.coordinates.inputs)))
        return forward, 0 * forward, covariance
    # In a steady state, ⟨a⟩ is zero and ⟨a pᵀ⟩ is minus the covariance of a step.
    bends = np.pad(shift * shift.T - squares[0], ((0, 0), (1, 0)))
    to_z = linalg.block_diag(1, np.linalg.inv(norm.position_to_steps))
    regress = to_z.T @ np.linalg.pinv(to_z @ gram @ to_z.T, hermitian=True)
    return areas[0] @ regress, bends @ regress, covariance - bends @ regress @ to_z @ bends.T
