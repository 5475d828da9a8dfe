"""The model of a raster: how likely each unit is to flip, given the present frame.

With s_j = ±1, unit i feels the field H_i = b_i + Σ_j W_ij s_j, to which a network may add. Its
propensity to flip is

    ℓ_i = a_i − u_i − log cosh[κ (u_i + c_i)] / κ,   u_i = s_i H_i.

If the units update together, ℓ is the log odds of a flip. Then κ = 0 is a logistic regression, and
κ = 1 describes units that update in only some of the frames. If they flip one at a time, ℓ is the
log of the probability, and κ = 0, 1 and ∞ are the rates of Arrhenius, Glauber and Metropolis.

In either case the entropy of a step, log p(s′ | s) − log p(s | s′), is

    h = Σ [ℓ_i(s) − ℓ_i(s′)],   over the units i that flip,

apart from the change in a function of the frame, which adds nothing to a steady rate.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchep.errors import InputError
from torchep.fields.base import Arguments, FittedModule, Stored
from torchep.fields.units import perceptron
from torchep.limits import MAX_RASTER_UNITS


class FlipModel(FittedModule):
    """Maps (..., frames, units) values, positive where a unit is on, to each step's entropy.

    Attributes:
        couplings, bias, base, offset, sharpness: W, b, a, c and κ.
        scale: the factor on h, which undoes the fit's own bias, or makes it a lower bound.
        exclusive: whether the units flip one at a time.
        curved: whether κ and c are used.
    """

    family = "flips"
    couplings: Tensor
    bias: Tensor
    base: Tensor
    offset: Tensor
    sharpness: Tensor
    scale: Tensor

    def __init__(self, units: int, exclusive: bool, curved: bool, device: torch.device) -> None:
        super().__init__()
        self.exclusive, self.curved, self.network = exclusive, curved, nn.Sequential()
        zeros = torch.zeros(units, units, dtype=torch.float32, device=device)
        self.register_buffer("couplings", zeros)
        for name in ("bias", "base", "offset"):
            self.register_buffer(name, zeros[0].clone())
        for name in ("sharpness", "scale"):
            self.register_buffer(name, zeros.new_ones(()))

    @classmethod
    def empty(cls, stored: Stored) -> Self:
        if (units := stored.size("bias")) > MAX_RASTER_UNITS:
            raise ValueError(f"it has {units} units")
        model = cls(units, stored.flag("exclusive"), stored.flag("curved"), torch.device("meta"))
        layers = range(0, sum(name.startswith("network.") for name in stored.shapes) - 2, 2)
        if hidden := [stored.size(f"network.{index}.bias") for index in layers]:
            model.network = perceptron([units, *hidden, units], "meta")
        return model

    def description(self) -> dict[str, Any]:
        return {"exclusive": self.exclusive, "curved": self.curved}

    def options(self) -> dict[str, Any]:
        return {"layout": "raster"}

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        return [(self.bias.new_ones(3, 4, len(self.bias)), [0, 1])]

    def settings(self) -> dict[str, Any]:
        return {
            "model": "network" if self.network else "linear",
            "memory_frames": 1,
            "updates": "one at a time" if self.exclusive else "together",
        }

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.shape[-1] != len(self.bias):
            raise InputError(
                f"This model takes (..., frames, {len(self.bias)}) values, not {tuple(x.shape)}. "
                "Give it the units that it was fitted to, in the same order."
            )
        s = (x > 0).to(self.bias.dtype) * 2 - 1
        return self.entropies(s[..., :-1, :], s[..., 1:, :]).sum(-1)

    def entropies(self, before: Tensor, after: Tensor) -> Tensor:
        """Return each unit's (..., units) term of h, for frames of ±1."""
        return (before != after) * (self.propensity(before) - self.propensity(after)) * self.scale

    def propensity(self, s: Tensor, unit: Tensor | None = None) -> Tensor:
        """Return ℓ for (..., units) frames of ±1: of every unit, or of one (n,) ``unit`` each."""
        u, base, offset = self.alignment(s, unit), self.base, self.offset
        if unit is not None:
            base, offset = base.index_select(0, unit), offset.index_select(0, unit)
        return self._link(u, base, offset)

    def _link(self, u: Tensor, base: Tensor, offset: Tensor) -> Tensor:
        if not self.curved:
            return base - u
        # This form of log cosh neither overflows, nor loses digits as κ goes to zero.
        z = (self.sharpness * (u + offset)).abs()
        return base - u - (z + torch.log1p(torch.expm1(-2 * z) / 2)) / self.sharpness

    def alignment(self, s: Tensor, unit: Tensor | None = None) -> Tensor:
        """Return s_i H_i, with the arguments of ``propensity``."""
        if unit is None:
            field = nn.functional.linear(s, self.couplings, self.bias)
            return s * (field + self.network(s) if self.network else field)
        field = self.bias.index_select(0, unit) + (s * self.couplings.index_select(0, unit)).sum(1)
        if self.network:
            field = field + self.network(s).gather(1, unit[:, None])[:, 0]
        return s.gather(1, unit[:, None])[:, 0] * field

    def response(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the (..., units) u, the probability of a flip in one step, and −dℓ/du."""
        u = self.alignment(s)
        propensity = self._link(u, self.base, self.offset)
        chance = propensity.clamp(max=0).exp() if self.exclusive else propensity.sigmoid()
        return u, chance, 1 + (self.sharpness * self.curved * (u + self.offset)).tanh()
