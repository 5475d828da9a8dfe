"""Finding coordinates in which the noise is uniform.

Where the noise depends on position, the force is a complicated function even for a simple system,
and the current is too faint a signal to learn it from. But every step tells about the noise. If the
steps of y = s(x) were Gaussian with one covariance, their negative log likelihood per step would be

    ½ log det Cov(Δy) − ⟨log |det ∂y/∂x|⟩,

and the map that minimises it makes the noise as uniform as it can be. The objective is that of a
normalising flow (Papamakarios et al., J. Mach. Learn. Res. 22, 57, 2021), applied to the steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.sample import RUN_STEPS
from torchep.devices import factorable
from torchep.fields import Coordinates
from torchep.fields.straightened import Straightening
from torchep.methods.diffusion.growth import STEPS_PER_WEIGHT
from torchep.methods.overdamped.frames import Frames
from torchep.stats.tolerances import MATERIAL
from torchep.training.descent import TRAINING_EXAMPLES, Descent, scored

# These come from the sheared beads of the accuracy study.
# Depth matters more than width, because curved coordinates are often maps of maps.
_LAYERS, _WIDTH = 6, 24
_PAIRS, _JACOBIAN_ROWS = 512, 2048
# The epochs of the fit: more for noise that varies more, up to a relative variance of a half.
_TRIAL_EPOCHS, _LEAST_EPOCHS, _MOST_EPOCHS, _MOST_VARIATION = 2, 6, 28, 0.5

View = Callable[[Blocks], Blocks]


def fit_straightening(frames: Frames, variation: float, descent: Descent) -> Straightening | None:
    """Fit the map to training ``frames`` with no angles, and noise of that ``variation``.

    Return None if the data cannot support its weights, or if no map helps.
    """
    coordinates = frames.norm.coordinates
    # Each coordinate of a step counts, and has a weight in and out of every hidden unit.
    if frames.motion["steps"].sum() < STEPS_PER_WEIGHT * _LAYERS * _WIDTH:
        return None
    sample = frames.blocks.data.sample(TRAINING_EXAMPLES, RUN_STEPS // 2, frames.norm.stride)
    generator, rank = torch.Generator().manual_seed(descent.seed), coordinates.inputs

    def uniform(*shape: int) -> Tensor:
        values = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        return (2 * values - 1).to(sample.x.device)

    pairs = [torch.stack([coordinates(end).float() for end in sample.pairs()], 1)]
    # The hidden units bend all over the data, and the map starts as the identity.
    inward = uniform(_LAYERS, _WIDTH, rank) * 2 / rank**0.5
    straightening = Straightening(inward, 2 * uniform(_LAYERS, _WIDTH), 0 * inward.mT.contiguous())
    likelihood = partial(_log_likelihood, straightening)
    checked = [pairs[0][:: len(pairs[0]) >> 11]]

    def gain(epochs: int) -> float:
        options = replace(descent.options, max_epochs=min(epochs, descent.options.max_epochs))
        once = Descent(options, descent.seed + epochs, _PAIRS, 1, epochs, likelihood=True)
        before = scored(likelihood, checked)
        straightening.requires_grad_(True)
        return once.maximise(likelihood, straightening, lambda: pairs, checked).best - before

    # Noise of this variation costs rank × variation / 4. If a brief fit wins little of that back,
    # the cause is no curved coordinate, but heavy tails or tracks that differ.
    if gain(_TRIAL_EPOCHS) < MATERIAL * min(variation, _MOST_VARIATION):
        return None
    # Every step tells about the noise, so the map cannot overfit, and one long round serves.
    gain(round(np.interp(variation, [0, _MOST_VARIATION], [_LEAST_EPOCHS, _MOST_EPOCHS])))
    return straightening


def straightened(coordinates: Coordinates, straightening: Straightening) -> View:
    """Return a function that gives any blocks with every frame mapped to y."""

    def mapping(x: Tensor) -> Tensor:
        return straightening(coordinates(x))[0]

    return lambda blocks: blocks.mapped(mapping, coordinates.inputs)


def _log_likelihood(straightening: Straightening, pairs: Tensor) -> Tensor:
    """``pairs`` is (n, 2, rank): the positions before and after each step."""
    y, arguments = straightening(pairs.transpose(0, 1).contiguous())
    steps, rank, count = y[1] - y[0], y.shape[-1], -(-len(pairs) // 2)
    # The Jacobians cost the most, so only half of the steps give one, and fewer in many dimensions.
    count = min(count, -(-_JACOBIAN_ROWS // rank))
    identity = torch.eye(rank, dtype=y.dtype, device=y.device).expand(count, rank, rank)
    jacobian = straightening.pulled_back(identity, [a[0, :count, None] for a in arguments])
    return factorable(jacobian).slogdet()[1].mean() - factorable(steps.T @ steps).slogdet()[1] / 2
