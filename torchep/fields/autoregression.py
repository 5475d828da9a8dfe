"""A pair of models that predict a series from its past: one forwards in time, and one backwards.

With p the forward model, p̃ the backward one and g = log p − log p̃, the entropy of a window w is

    h(w) = [g(w) − g(w reversed)] / 2.

Its mean is the divergence rate per frame if both models are right. Since h changes sign with the
direction of time, its mean in a reversible series is zero however wrong they are.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchep.data.trajectories import Trajectories
from torchep.devices import widest_float
from torchep.errors import InputError
from torchep.fields.base import Arguments, FittedModule, Stored, check_periods
from torchep.fields.past import WIDTHS, Past
from torchep.limits import MAX_DIMENSIONS
from torchep.modules import copy_to

_HIDDEN = 64
# Enough Gaussians for a core, a heavy tail and a skew.
_GAUSSIANS = 3
# No Gaussian is more than e² times narrower or wider than the linear model's. One that shrank
# onto a pixel's value would give that value unlimited weight.
_LOG_WIDTH = 2.0
# A network may have seen only 5,000 windows, so longer odds than that would be its tails' guess.
_LOG_ODDS = 8.5


class Mixture(nn.Module):
    """A network that gives the density of a linear model's residual, as a mixture of Gaussians.

    See Bishop, "Mixture density networks" (1994). Both directions of time share the hidden layers.
    """

    whitening: Tensor

    def __init__(self, whitening: Tensor, rank: int) -> None:
        super().__init__()
        self.register_buffer("whitening", whitening)
        like: dict[str, Any] = {"device": whitening.device, "dtype": torch.float32}
        self.hidden = nn.Sequential(
            nn.utils.skip_init(nn.Linear, len(whitening), _HIDDEN, **like),
            nn.SiLU(),
            nn.utils.skip_init(nn.Linear, _HIDDEN, _HIDDEN, **like),
            nn.SiLU(),
        )
        outputs = _GAUSSIANS * (1 + 2 * rank) + rank
        self.weight = nn.Parameter(torch.zeros(2, outputs, _HIDDEN, **like))
        self.bias = nn.Parameter(torch.zeros(2, outputs, 1, **like))

    def inputs(self, v: Tensor) -> Tensor:
        """Map (..., size + rank, windows) v to the (..., windows, inputs) whitened past."""
        return (v[..., : self.whitening.shape[1], :].mT @ self.whitening.T).float()

    def forward(self, inputs: Tensor, residuals: Tensor) -> Tensor:
        """Return the (..., 2, windows) log densities of (..., 2, rank, windows) ``residuals``.

        ``inputs`` is (..., 1 or 2, windows, inputs). The axis of two is that of the models.
        """
        rank = residuals.shape[-2]
        outputs = self.weight @ self.hidden(inputs).mT + self.bias
        shift, each = outputs[..., :rank, :], outputs[..., rank:, :].unflatten(-2, (_GAUSSIANS, -1))
        logits, means, widths = each.split([1, rank, rank], -2)
        log_widths = _LOG_WIDTH * torch.tanh(widths / _LOG_WIDTH)
        z = ((residuals - shift).unsqueeze(-3) - means) * (-log_widths).exp()
        gaussians = -(z.square() / 2 + log_widths).sum(-2)
        return (gaussians + logits.squeeze(-2).log_softmax(-2)).logsumexp(-2)


class Autoregression(FittedModule):
    """The general method's model. It maps (..., frames, dim) tracks to (..., frames - reach) h.

    Attributes:
        filters: (2, rank, size + rank) each direction's map from v to its whitened residual.
        moments: ⟨h⟩ and ⟨h²⟩ on the training data, by which other data is compared with it.
        network: the density of the residuals. Without one they are Gaussian.
    """

    family = "autoregression"
    filters: Tensor
    moments: Tensor

    def __init__(self, past: Past, filters: Tensor, network: Mixture | None = None) -> None:
        super().__init__()
        self.past, self.network = past, network
        self.register_buffer("filters", filters)
        self.register_buffer("moments", filters.new_zeros(2))

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.shape[-2] <= self.past.reach:
            raise InputError(
                f"This model takes (..., frames, dim) tracks of more than {self.past.reach} "
                f"frames, not the shape {tuple(x.shape)}."
            )
        x = self.past.unwrapped(x)
        if torch.compiler.is_compiling():
            return self.entropy(self.past(x))
        # One track at a time takes less memory.
        h = [self.entropy(self.past(track)) for track in x.reshape(-1, *x.shape[-2:])]
        return torch.stack(h).reshape(*x.shape[:-2], -1)

    def entropy(self, v: Tensor) -> Tensor:
        """Map (..., 2, size + rank, windows) v to the (..., windows) entropy h."""
        v = v.unsqueeze(-3)
        residuals = self.filters @ v
        if self.network is None:
            logs = -residuals.square().sum(-2) / 2
        else:
            logs = self.network(self.network.inputs(v), residuals.float()).to(v.dtype)
        # The models' normalising constants cancel between the two readings.
        g = logs[..., 0, :] - logs[..., 1, :]
        if self.network is not None:
            g = g.clamp(-_LOG_ODDS, _LOG_ODDS)
        return (g[..., 0, :] - g[..., 1, :]) / 2

    def options(self) -> dict[str, Any]:
        return {"dynamics": "general"}

    def placed(self, data: Trajectories) -> Self:
        """Return a copy that serves ``data``, or refuse the data."""
        copy = copy_to(self, data.device).requires_grad_(False)
        # The network's weights stay float32, and the rest is as wide as the device allows.
        for buffer in copy.buffers():
            buffer.data = buffer.to(widest_float(data.device))
        copy.past(data.sample(2, 2).x)
        check_periods(copy.past.phases, data)
        return copy

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        frames = self.past.reach + 37
        return [(rows()[:, None].repeat(1, frames, 1), [0, 1])]

    def settings(self) -> dict[str, Any]:
        """Return what a report says about the model."""
        kind = "linear" if self.network is None else "network"
        return {"model": kind, "memory_frames": self.past.reach}

    def description(self) -> dict[str, Any]:
        """Return what ``empty`` needs to know and the tensors' shapes do not tell."""
        return {"straight": self.past.straight, "boxes": self.past.boxes}

    @classmethod
    def empty(cls, stored: Stored) -> Self:
        """Return a model on the meta device whose tensors have the ``stored`` shapes."""
        size, rank = stored.size("past.origin"), stored.size("past.directions", 1)
        angles = stored.size("past.phases", 1, 0)
        straight, boxes = (stored.description.get(name) for name in ("straight", "boxes"))
        if type(straight) is not int or type(boxes) is not int or not 1 <= boxes <= len(WIDTHS):
            raise ValueError("its memory is not described")
        if not (0 <= straight <= rank <= size <= MAX_DIMENSIONS and angles <= size):
            raise ValueError(f"it has {rank} directions in {size} coordinates")
        origin, directions, phases = (
            torch.empty(shape, device="meta") for shape in ((size,), (size, rank), (size, angles))
        )
        past, network = Past(origin, directions, phases, straight, boxes), None
        if "network.whitening" in stored.shapes:
            network = Mixture(origin.new_empty(stored.size("network.whitening"), past.size()), rank)
        return cls(past, origin.new_empty(2, rank, past.size() + rank), network)
