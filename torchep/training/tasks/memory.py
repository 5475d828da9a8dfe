"""The task for a series with memory: a network corrects the density of a linear model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.blocks import Blocks
from torchep.data.parity import Parity
from torchep.data.splits import split
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError, whole
from torchep.fields.autoregression import Autoregression, Mixture, OwnFeatures
from torchep.fields.past import MOST_FRAMES, Past
from torchep.modules import copy_to
from torchep.options import FieldSpec
from torchep.series.linear import LinearFit, fit_linear
from torchep.series.windows import affordable_boxes, fitted_past, sampled_windows
from torchep.training.tasks.tracks import Task

# The network reads at least an acceleration and the frame before it, and at most 24 frames: a
# linear model needs a long memory to imitate what a nonlinear one sees in the present.
_LEAST_BOXES, _MOST_BOXES = 4, 10


class MemoryTask(Task):
    """A stationary series. ``fitted`` may give the blocks and the linear fit that hold ``data``.

    That fit knows its parity. Otherwise one is made here, with the given ``parity``.
    """

    batch_steps, objective = 2**10, "likelihood"
    contract = "map the last module.frames frames, (..., frames, dim), to (..., features)"

    def __init__(
        self,
        data: Trajectories,
        fitted: tuple[Blocks, LinearFit] | None = None,
        parity: Parity = None,
    ) -> None:
        super().__init__(data)
        if fitted is None:
            blocks, boxes = Blocks(split(data, 2)), affordable_boxes(data, None)
            fitted = blocks, fit_linear(blocks, fitted_past(data, None, boxes, parity))
        self._blocks, self._linear = fitted
        self.options = self._linear.model.options()

    @property
    def stride(self) -> int:
        return 1

    @property
    def past(self) -> Past:
        """The past that our own network reads."""
        boxes = np.clip(self._linear.model.past.boxes, _LEAST_BOXES, _MOST_BOXES)
        return self._linear.longest.shortened(min(int(boxes), self._linear.longest.boxes))

    def span(self, field: nn.Module | None) -> int:
        return (field if isinstance(field, Autoregression) else self).past.reach

    def start(self, field: FieldSpec | nn.Module, seed: int) -> Autoregression:
        if isinstance(field, FieldSpec):
            return self.untrained(field, seed)
        return self.completed(self.placed(field), seed)

    def untrained(self, spec: FieldSpec, seed: int) -> Autoregression:
        if spec not in (FieldSpec(), FieldSpec("mlp")):
            raise InputError(
                "With dynamics='general', the model to train is 'mlp', which has no options, or "
                "your own module. The linear one has a closed form: leave out fit."
            )
        base = fit_linear(self._blocks, self._linear.longest, self.past.boxes)
        model = base.model
        network = Mixture(model.filters.new_tensor(base.whitening), model.past.rank)
        return Autoregression(model.past, model.filters, _randomised(network, seed))

    def wrapped(self, module: nn.Module, one: Tensor | None = None) -> nn.Module:
        return module

    def completed(self, module: nn.Module, seed: int = 0) -> Autoregression:
        """Put a density on the features of ``module``, around the best linear prediction."""
        if isinstance(module, Autoregression):
            return module
        model, own = self._linear.model, OwnFeatures(module)
        past = model.past.shortened(model.past.boxes, own.frames)
        whitening = model.filters.new_tensor(self._linear.whitening)
        network = Mixture(whitening, past.rank, own, self._features(module))
        return Autoregression(past, model.filters, _randomised(network, seed))

    def placed(self, module: Any) -> Any:
        if isinstance(module, Autoregression):
            module.placed(self.data)
            if module.options() != self.options:
                raise InputError(
                    "The model was built with another parity than the data has. Give build_field "
                    "and CurrentData the same one."
                )
        else:
            self._features(module)
        return copy_to(module, self.data.device)

    @torch.no_grad()
    def _features(self, module: nn.Module) -> int:
        """Return how many features ``module`` gives, or refuse it."""
        if not hasattr(module, "frames"):
            raise InputError(
                "With dynamics='general', your own module needs the attribute frames, such as "
                f"self.frames = 8. It must {self.contract}."
            )
        past = self._linear.model.past
        past = past.shortened(past.boxes, whole("module.frames", module.frames, 1, MOST_FRAMES))
        if np.maximum(self.data.lengths - past.reach, 0).sum() < self.data.steps / 10:
            raise InputError(
                f"module.frames is {past.frames}, and few tracks are that long without a gap. "
                "Lower it, or record longer tracks."
            )
        v = next(sampled_windows(self.data, past, 1))[..., :3]
        own = OwnFeatures(copy_to(module, self.data.device).eval())
        with self.refusing(f"frames of shape (n, {past.frames}, {self.data.dimensions})"):
            return own(v[:, past.size() + past.rank :].mT).shape[-1]


@torch.no_grad()
def _randomised(network: Mixture, seed: int) -> Mixture:
    """Draw the first weights on the host, so that a seed means the same on every device."""
    generator = torch.Generator().manual_seed(seed)

    def normal(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, device="cpu")

    for layer in network.hidden.children() if isinstance(network.hidden, nn.Sequential) else ():
        if isinstance(layer, nn.Linear):
            layer.weight.copy_(normal(layer.weight) / layer.in_features**0.5)
            layer.bias.copy_(normal(layer.bias) / 2)
    # Gaussians that start alike would stay alike.
    network.bias.copy_(normal(network.bias[0]) / 10)
    return network
