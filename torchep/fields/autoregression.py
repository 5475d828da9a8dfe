"""A pair of models that predict a series from its past: one forwards in time, and one backwards.

With p the forward model, p̃ the backward one and g = log p − log p̃, the entropy of a window w is

    h(w) = [g(w) − g(w reversed)] / 2.

Its mean is the divergence rate per frame if both models are right. Since h changes sign with the
direction of time, its mean in a reversible series is zero however wrong they are. Reversing a
window includes the change of sign of any odd coordinates.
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
from torchep.modules import copy_to, own_float

_HIDDEN = 64
# Enough Gaussians for a core, a heavy tail and a skew.
_GAUSSIANS = 3
# No Gaussian is more than e² times narrower or wider than the linear model's. One that shrank
# onto a pixel's value would give that value unlimited weight.
_LOG_WIDTH = 2.0
# A network may have seen only 5,000 windows, so longer odds than that would be its tails' guess.
_LOG_ODDS = 8.5


class OwnFeatures(nn.Module):
    """A user's ``module`` of the last few frames, in place of the hidden layers."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, self.frames = module, int(getattr(module, "frames", 0))

    def forward(self, flat: Tensor) -> Tensor:
        """Map (..., frames × dim) values to (..., features), in float32."""
        x = flat.flatten(0, -2).unflatten(1, (self.frames, flat.shape[-1] // self.frames))
        found = self.module(x.to(own_float(self.module, x.dtype)).contiguous())
        if not isinstance(found, Tensor) or found.ndim != 2 or found.shape[0] != x.shape[0]:
            shape = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise InputError(
                "With dynamics='general', a module must map (..., frames, dim) to (..., features), "
                f"but this one turned {tuple(x.shape)} into {shape}. Return one tensor, such as a "
                "recurrent layer's last output."
            )
        return found.float().unflatten(0, flat.shape[:-1])


class Mixture(nn.Module):
    """A network that gives the density of a linear model's residual, as a mixture of Gaussians.

    See Bishop, "Mixture density networks" (1994). Both directions of time share the hidden layers,
    or a user's ``own`` module that gives so many ``features``.
    """

    whitening: Tensor

    def __init__(
        self, whitening: Tensor, rank: int, own: OwnFeatures | None = None, features: int = _HIDDEN
    ) -> None:
        super().__init__()
        self.register_buffer("whitening", whitening)
        like: dict[str, Any] = {"device": whitening.device, "dtype": torch.float32}
        self.rank, self.own = rank, own is not None
        self.hidden = own or nn.Sequential(
            nn.utils.skip_init(nn.Linear, len(whitening), _HIDDEN, **like),
            nn.SiLU(),
            nn.utils.skip_init(nn.Linear, _HIDDEN, _HIDDEN, **like),
            nn.SiLU(),
        )
        outputs = _GAUSSIANS * (1 + 2 * rank) + rank
        self.weight = nn.Parameter(torch.zeros(2, outputs, features, **like))
        self.bias = nn.Parameter(torch.zeros(2, outputs, 1, **like))

    def inputs(self, v: Tensor) -> Tensor:
        """Map (..., length, windows) v to the (..., windows, inputs) whitened past, or frames."""
        if self.own:
            return v[..., self.whitening.shape[1] + self.rank :, :].mT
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
        """Map (..., 2, length, windows) v to the (..., windows) entropy h."""
        return self.scores(v)[0]

    def scores(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return h, and each window's log-likelihood less that of the linear model."""
        v = v.unsqueeze(-3)
        residuals = self.filters @ v[..., : self.filters.shape[-1], :]
        logs = linear = -residuals.square().sum(-2) / 2
        if self.network is not None:
            logs = self.network(self.network.inputs(v), residuals.float()).to(v.dtype)
        # The models' normalising constants cancel between the two readings.
        g = logs[..., 0, :] - logs[..., 1, :]
        if self.network is not None:
            g = g.clamp(-_LOG_ODDS, _LOG_ODDS)
        gains = (logs[..., i, i, :] - linear[..., i, i, :] for i in (0, 1))
        return (g[..., 0, :] - g[..., 1, :]) / 2, torch.add(*gains) / 2

    def options(self) -> dict[str, Any]:
        return {"dynamics": "general", **self._parity()}

    def _parity(self) -> dict[str, Any]:
        return {"parity": list(parity)} if (parity := self.past.parity) else {}

    def placed(self, data: Trajectories) -> Self:
        """Return a copy that serves ``data``, or refuse the data."""
        copy = copy_to(self, data.device).requires_grad_(False)
        # The network's weights stay float32, and the rest is as wide as the device allows.
        for name, buffer in copy.named_buffers():
            if not name.startswith("network.hidden."):
                buffer.data = buffer.to(widest_float(data.device))
        copy.past(data.sample(2, 2).x)
        check_periods(copy.past.phases, data)
        return copy

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        frames = self.past.reach + 37
        return [(rows()[:, None].repeat(1, frames, 1), [0, 1])]

    def settings(self) -> dict[str, Any]:
        """Return what a report says about the model."""
        kind = "linear" if self.network is None else "module" if self.past.frames else "network"
        return {"model": kind, "memory_frames": self.past.reach, **self._parity()}

    def description(self) -> dict[str, Any]:
        """Return what ``empty`` needs to know and the tensors' shapes do not tell.

        The parity is a tensor too, but only this keeps a fit from resuming under another one.
        """
        own = {"frames": self.past.frames} if self.past.frames else {}
        return {"straight": self.past.straight, "boxes": self.past.boxes, **own, **self._parity()}

    @classmethod
    def around(cls, module: nn.Module, stored: Stored) -> Self:
        """Return the ``stored`` model over the features of ``module``, ready to be loaded."""
        plain, own = cls.empty(stored).to_empty(device="cpu"), OwnFeatures(module)
        if plain.network is None or not 0 < own.frames == stored.description["frames"]:
            raise InputError(
                f"The saved model reads {stored.description['frames']} frames. Pass a module "
                "whose attribute frames says the same."
            )
        features, past = stored.size("network.weight", 2), plain.past
        network = Mixture(plain.network.whitening, past.rank, own, features)
        return cls(past.shortened(past.boxes, own.frames), plain.filters, network)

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
        signs = origin.new_empty(size) if "parity" in stored.description else None
        past, network = Past(origin, directions, phases, straight, boxes, signs=signs), None
        if "network.whitening" in stored.shapes:
            network = Mixture(origin.new_empty(stored.size("network.whitening"), past.size()), rank)
        return cls(past, origin.new_empty(2, rank, past.size() + rank), network)
