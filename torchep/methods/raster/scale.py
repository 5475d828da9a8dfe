"""The factor on a model's entropy: for the bias of its fit, or to make it a lower bound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchep.data.raster import Stays
from torchep.devices import all_to_host
from torchep.fields.flips import FlipModel
from torchep.methods.raster.fitting import Likelihood
from torchep.methods.raster.sums import block_sums, currents
from torchep.stats.tolerances import TINY

# A variance is taken from at least so many windows.
_LEAST_WINDOWS = 50


def inflation(model: FlipModel, stays: list[Stays]) -> tuple[float, float]:
    """Return the share by which maximum likelihood inflates the couplings, and their size's error.

    Let q(u) be the chance of a flip, w = q′² / q (1 − q), and u be measured from its mean under w.
    The information on the size of u is I = Σ w u². With N weights, the bias of that size is
    −N Σ w u q″/q′ / (2 I Σ w), if a step's leverage goes as w. See Cordeiro and McCullagh,
    J. R. Stat. Soc. B 53, 629 (1991).
    """

    def moments(part: Stays) -> dict[str, Tensor]:
        u, chance, slope = model.response(s := part.frames.float())
        variance = part.steps[:, None] * chance * (1 - chance)
        curvature = model.sharpness * model.curved * slope * (2 - slope)
        weight, skew = (
            variance * slope**2,
            variance * slope * ((1 - 2 * chance) * slope**2 - curvature),
        )
        terms = torch.stack([weight, weight * u, weight * u**2, skew, skew * u])
        # A unit has one base rate for being off, and one for being on.
        return {"all": terms.sum(1), "signed": (terms * s).sum(1)}

    sums = block_sums(moments, [stays])
    weight, first, second, skew, skewed = (
        np.concatenate([sums["all"] - sums["signed"], sums["all"] + sums["signed"]]).transpose(
            1, 0, 2
        )
        / 2
    )
    mean = first / np.maximum(weight, 1)
    information = max((second - mean * first).sum(), 1.0)
    bias = (skewed - mean * skew).sum(0) / np.maximum(2 * weight.sum(0), 1.0)
    return float(len(bias) * bias.sum() / information), float(information**-0.5)


def linear_force(data: Likelihood) -> FlipModel:
    """Return couplings whose h is the current of the force 2 Q⁻¹ D Σ⁻¹ s, as for linear diffusion.

    Σ and Q are the covariances of the frames and of their changes, and D the antisymmetric part of
    ⟨s′ sᵀ⟩. A wrong model's couplings have an asymmetry of their own, which near equilibrium drowns
    the current in scatter. These vanish with the current.
    """

    def products(part: Stays) -> dict[str, Tensor]:
        moves = part.frames.float() * part.flips
        return {"noise": moves.T @ moves, "pairs": currents(part)["pairs"]}

    sums, (variances, axes) = block_sums(products, [data.stays]), all_to_host(data.spectrum)
    # The ridge is as large as the chance error of these matrices.
    ridge = np.sqrt(data.units / (float(data.flips.mean()) + 1))
    noise = sums["noise"][0] + np.diag(ridge * sums["noise"][0].diagonal() + 1)
    inverse = axes / (variances + ridge * variances.mean() + TINY) @ axes.T
    model = FlipModel(data.units, data.exclusive, False, data.flips.device)
    couplings = np.linalg.solve(noise, sums["pairs"][0]) @ inverse / 2
    model.couplings.copy_(data.flips.new_tensor(couplings)).fill_diagonal_(0)
    return model


class Current(NamedTuple):
    """A model's (stays,) entropy ``h``, and the ``steps`` that each stay lasts."""

    h: np.ndarray
    steps: np.ndarray

    @classmethod
    @torch.no_grad()
    def of(cls, model: FlipModel, stays: Sequence[Stays]) -> "Current":
        """Leave out the change in the energy s · (W s / 2 + b), which only adds scatter."""
        parts = []
        for part in stays:
            before, after = part.frames.float(), part.after()
            both = torch.stack([before, after])
            energy = (both * (both @ model.couplings.T / 2 + model.bias)).sum(2)
            h = model.entropies(before, after).sum(1)
            parts.append(torch.stack([h, energy[1] - energy[0], part.steps]))
        [(h, change, steps)] = all_to_host([torch.cat(parts, 1)])
        return cls(h - change * (h @ change) / max(change @ change, TINY), steps)

    @property
    def mean(self) -> float:
        return float(self.h.sum() / self.steps.sum())

    def variance(self, window: int) -> float:
        """Return that of the sum over ``window`` steps, per step."""
        time = self.steps.cumsum().astype(np.int64) - 1
        return max(float(np.bincount(time // window, self.h).var()) / window, TINY)

    def bounding_scale(self, more: "Current") -> tuple[float, float]:
        """Return the factor that makes the mean a lower bound, and its relative error.

        The entropy of a wrong model can lie above the rate: ten copies of each unit give ten times
        as much. But its sum over any window is a current J, and by the thermodynamic uncertainty
        relation 2⟨J⟩²/Var J is a bound. So the factor is 2⟨J⟩/Var J for the best window, and at
        most one. The variance comes from ``more`` data, and is raised by two of its errors.
        """
        counts = more.steps.sum() / (windows := 4 ** np.arange(16))
        kept = (counts >= _LEAST_WINDOWS) | (windows == 1)
        variances = np.array([more.variance(window) for window in windows[kept]])
        variance = (variances * (1 + 2 * np.sqrt(2 / counts[kept]))).min()
        if 2 * self.mean >= variance:
            return 1.0, 0.0
        error = np.sqrt(variance / self.steps.sum())
        return 2 * max(self.mean, 0.0) / variance, float(error / max(self.mean, error))
