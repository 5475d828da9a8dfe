"""A network over the recent past, for a series that the linear model does not describe."""

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.sample import SAMPLE_FRAMES
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.errors import InputError
from torchep.fields.autoregression import Autoregression
from torchep.methods.request import Request
from torchep.methods.trained import with_lightning
from torchep.options import FieldSpec
from torchep.results import Curves
from torchep.series.linear import LinearFit
from torchep.series.windows import sampled_windows
from torchep.stats.gaussianity import nonlinearity, shape
from torchep.training.descent import VALIDATION_EXAMPLES, Descent, Examples, scored
from torchep.training.tasks import MemoryTask

# The tests' level. It is strict because their tails are heavier than chi-square's, and a false
# alarm costs seconds. A sample shows a gain of 0.003 at this level.
_LEVEL = 1e-5
# Fewer windows than this cannot fix the network's weights, of which there are about 6,000.
_LEAST_WINDOWS = 5000
# The values held for training, the predicted ones in a batch, its fewest and most windows, and the
# epochs in a round.
_TRAINING_VALUES, _BATCH_VALUES, _BATCHES, _EPOCHS = 2**24, 4096, (512, 2048), 8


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
    linear: LinearFit, training: Blocks, request: Request, fold: int
) -> tuple[Autoregression, Curves | None]:
    """Train a network by maximum likelihood, and return its history too if the data allowed that.

    It is returned if it predicts the validation blocks better than ``linear``. One that predicts
    them worse has learned noise, and its h can lie far above the rate.
    """
    fitting, validation = (part.data for part in training.held_back())
    task, asked = MemoryTask(fitting, (training, linear)), request.trains
    past = task.past
    counts = [np.maximum(part.lengths - past.reach, 0).sum() for part in (fitting, validation)]
    if counts[0] < _LEAST_WINDOWS or counts[1] < _LEAST_WINDOWS / 10:
        if asked:
            raise InputError(
                f"Too little data for a network: it needs about {2 * _LEAST_WINDOWS:,} steps. "
                "Leave out field, or record longer."
            )
        return linear.model, None
    if request.lightning:
        series, history = with_lightning(request, task, training, fold)
    else:
        series, history = task.untrained(FieldSpec(), request.seed), Curves()
    network, filters, size = series.network, series.filters, series.filters.shape[-1]
    assert network is not None

    def examples(data: Trajectories, count: int) -> Examples:
        """Return the (windows, 2, ...) pasts and residuals, for both directions of time."""
        stream = sampled_windows(data, series.past, count)
        parts = [(network.inputs(v), (filters @ v[:, :size]).float().mT) for v in stream]
        return [
            torch.cat(part, 1).transpose(0, 1).contiguous() for part in zip(*parts, strict=True)
        ]

    def gain(inputs: Tensor, residuals: Tensor) -> Tensor:
        """Return the log-likelihood of a window, less that of the linear model."""
        logs = network(inputs.transpose(0, 1).contiguous(), residuals.permute(1, 2, 0).contiguous())
        return logs.mean() + residuals.square().sum(2).mean() / 2

    checked = examples(validation, VALIDATION_EXAMPLES)
    if not request.lightning:
        rows = examples(fitting, _TRAINING_VALUES // (2 * past.size()))
        batch = int(np.clip(_BATCH_VALUES // past.rank, *_BATCHES))
        descent = Descent(request.training, request.seed, batch, 1, _EPOCHS, likelihood=True)
        descent.maximise(gain, network, lambda: rows, checked, -np.inf)
    # Unless it was asked for, the network must also make up for the memory that it does not read.
    hurdle = linear.likelihoods[linear.model.past.boxes - 1] - linear.likelihoods[past.boxes - 1]
    if scored(gain, checked) > hurdle * (not asked):
        return series.eval(), history
    if not series.past.frames:
        return linear.model, history
    # A user's module stays in the model, so that the file loads with it, but has no say.
    for head in (network.weight, network.bias):
        head.detach().zero_()
    return series, history
