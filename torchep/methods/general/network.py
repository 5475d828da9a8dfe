"""A network over the recent past, for a series that the linear model does not describe."""

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.blocks import Blocks
from torchep.data.sample import SAMPLE_FRAMES
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.errors import InputError
from torchep.fields.autoregression import Autoregression, Mixture
from torchep.methods.general.linear import LinearFit, fit_linear
from torchep.methods.general.windows import sampled_windows
from torchep.methods.request import Request
from torchep.stats.gaussianity import nonlinearity, shape
from torchep.training.descent import VALIDATION_EXAMPLES, Descent, Examples

# The tests' level. It is strict because their tails are heavier than chi-square's, and a false
# alarm costs seconds. A sample shows a gain of 0.003 at this level.
_LEVEL = 1e-5
# Fewer windows than this cannot fix the network's weights, of which there are about 6,000.
_LEAST_WINDOWS = 5000
# The network reads at least an acceleration and the frame before it, and at most 24 frames: a
# linear model needs a long memory to imitate what a nonlinear one sees in the present.
_LEAST_BOXES, _MOST_BOXES = 4, 10
# The values held for training, and the windows in a batch.
_TRAINING_VALUES, _BATCH = 2**24, 1024


def is_gaussian(fit: LinearFit, data: Trajectories) -> bool:
    """Whether a sample of the ``data`` that gave ``fit`` leaves residuals like Gaussian noise."""
    past = fit.model.past
    both = torch.cat(list(sampled_windows(data, past, SAMPLE_FRAMES)), -1)
    # A linear equation of motion may still have a nonlinear reverse, so both directions are tried.
    for v, filters in zip(both, fit.model.filters, strict=True):
        residuals = to_host(filters @ v).T
        regressors = to_host(v.new_tensor(fit.whitening) @ v[: past.size()]).T
        # The position and the velocity come first.
        tests = nonlinearity(regressors, residuals, past.size(2) - 1), shape(residuals)
        if any(test.p_value < _LEVEL for test in tests):
            return False
    return True


def fit_network(
    linear: LinearFit, training: Blocks, request: Request
) -> tuple[Autoregression, bool]:
    """Train a network by maximum likelihood, and say whether the data allowed that.

    It is returned if it predicts the validation blocks better than ``linear``, or was asked for.
    """
    fitting, validation = (part.data for part in training.held_back())
    chosen, longest, asked = linear.model.past.boxes, linear.longest, request.family == "mlp"
    boxes = min(max(chosen, _LEAST_BOXES), _MOST_BOXES, longest.boxes)
    past = longest.shortened(boxes)
    counts = [np.maximum(part.lengths - past.reach, 0).sum() for part in (fitting, validation)]
    if counts[0] < _LEAST_WINDOWS or counts[1] < _LEAST_WINDOWS / 10:
        if asked:
            raise InputError(
                f"Too little data for a network: it needs about {2 * _LEAST_WINDOWS:,} steps. "
                "Leave out field, or record longer."
            )
        return linear.model, False

    base = fit_linear(training, longest, boxes)
    filters = base.model.filters
    network = Mixture(filters.new_tensor(base.whitening), past.rank)
    _randomise(network, request.seed)

    def examples(data: Trajectories, count: int) -> Examples:
        """Return the (windows, 2, ...) pasts and residuals, for both directions of time."""
        stream = sampled_windows(data, past, count)
        parts = [(network.inputs(v), (filters @ v).float().mT) for v in stream]
        return [
            torch.cat(part, 1).transpose(0, 1).contiguous() for part in zip(*parts, strict=True)
        ]

    def gain(inputs: Tensor, residuals: Tensor) -> Tensor:
        """Return the log-likelihood of a window, less that of the linear model."""
        logs = network(inputs.transpose(0, 1).contiguous(), residuals.permute(1, 2, 0).contiguous())
        return logs.mean() + residuals.square().sum(2).mean() / 2

    rows = examples(fitting, _TRAINING_VALUES // (2 * past.size()))
    descent = Descent(request.training, request.seed, _BATCH, run=1, polish=1, clipped=True)
    best = descent.maximise(
        gain, network, lambda: rows, examples(validation, VALIDATION_EXAMPLES), -np.inf
    ).best
    # The network must also make up for the memory that it does not read.
    hurdle = linear.likelihoods[chosen - 1] - linear.likelihoods[boxes - 1]
    better = asked or best > hurdle
    return Autoregression(past, filters, network).eval() if better else linear.model, True


@torch.no_grad()
def _randomise(network: Mixture, seed: int) -> None:
    """Draw the first weights on the host, so that a seed means the same on every device."""
    generator = torch.Generator().manual_seed(seed)

    def normal(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, device="cpu")

    for layer in network.hidden:
        if isinstance(layer, nn.Linear):
            layer.weight.copy_(normal(layer.weight) / layer.in_features**0.5)
            layer.bias.copy_(normal(layer.bias) / 2)
    # Gaussians that start alike would stay alike.
    network.bias.copy_(normal(network.bias[0]) / 10)
