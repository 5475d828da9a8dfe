"""Finding coordinates in which the noise is uniform.

Where the noise depends on position, the force is a complicated function even for a simple system,
and the current is too faint a signal to learn it from. But every step tells about the noise. If the
steps of y = s(x) were Gaussian with one covariance, their negative log likelihood per step would be

    ½ log det Cov(Δy) − ⟨log |det ∂y/∂x|⟩,

and the map that minimises it makes the noise as uniform as it can be. The objective is that of a
normalising flow (Papamakarios et al., J. Mach. Learn. Res. 22, 57, 2021), applied to the steps.
"""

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
from torchep.methods.overdamped.frames import Frames
from torchep.training.descent import TRAINING_EXAMPLES, Descent

# These come from the sheared beads of the accuracy study.
# Depth matters more than width, because curved coordinates are often maps of maps.
_LAYERS, _WIDTH = 6, 24
_PAIRS = 512
# The epochs of the fit: more for noise that varies more, up to a relative variance of a half.
_LEAST_EPOCHS, _MOST_EPOCHS = 6, 28


def fit_straightening(frames: Frames, variation: float, descent: Descent) -> Straightening:
    """Fit the map to training ``frames`` with no angles, and noise of that ``variation``."""
    coordinates = frames.norm.coordinates
    sample = frames.blocks.data.sample(TRAINING_EXAMPLES, RUN_STEPS // 2, frames.norm.stride)
    generator, rank = torch.Generator().manual_seed(descent.seed), coordinates.inputs

    def uniform(*shape: int) -> Tensor:
        values = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        return (2 * values - 1).to(sample.x.device)

    pairs = [torch.stack([coordinates(end).float() for end in sample.pairs()], 1)]
    # The hidden units bend all over the data, and the map starts as the identity.
    inward = uniform(_LAYERS, _WIDTH, rank) * 2 / rank**0.5
    straightening = Straightening(inward, 2 * uniform(_LAYERS, _WIDTH), 0 * inward.mT.contiguous())
    # Every step tells about the noise, so the map cannot overfit, and one long round serves.
    epochs = round(np.interp(variation, [0, 0.5], [_LEAST_EPOCHS, _MOST_EPOCHS]))
    options = replace(descent.options, max_epochs=min(epochs, descent.options.max_epochs))
    descent = Descent(options, descent.seed, _PAIRS, run=1, epochs=epochs, clipped=True)
    likelihood = partial(_log_likelihood, straightening)
    descent.maximise(likelihood, straightening, lambda: pairs, [pairs[0][:_PAIRS]])
    return straightening


def straightened(blocks: Blocks, coordinates: Coordinates, straightening: Straightening) -> Blocks:
    """Return the same blocks, with every frame mapped to y."""
    return blocks.mapped(lambda x: straightening(coordinates(x))[0], coordinates.inputs)


def _log_likelihood(straightening: Straightening, pairs: Tensor) -> Tensor:
    """``pairs`` is (n, 2, rank): the positions before and after each step."""
    y, arguments = straightening(pairs.transpose(0, 1).contiguous())
    steps, rank, count = y[1] - y[0], y.shape[-1], -(-len(pairs) // 2)
    # The Jacobians cost the most, so only half of the steps give one.
    identity = torch.eye(rank, dtype=y.dtype, device=y.device).expand(count, rank, rank)
    jacobian = straightening.pulled_back(identity, [a[0, :count, None] for a in arguments])
    return factorable(jacobian).slogdet()[1].mean() - factorable(steps.T @ steps).slogdet()[1] / 2
