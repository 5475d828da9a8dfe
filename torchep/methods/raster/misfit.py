"""Testing a model of a raster on the data that it was fitted to.

A unit's error is its flip less the chance of one. If the model is right, nothing that was known
before predicts it, and neither does another unit's error. So its products with those have a mean of
zero, and separate blocks must not agree on their signs (``stats.significance``). The fit itself
ties the blocks together, by about the number of weights for each flip, and twice that is allowed.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchep.data.raster import Stays
from torchep.fields.flips import FlipModel
from torchep.methods.raster.fitting import Likelihood
from torchep.methods.raster.sums import block_sums, tested_units
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import STRICT, TINY_SINGLE

# The test for memory looks back over about so many flips of each unit.
_FLIPS_BACK = (0.5, 4)
# Three times the most that was seen in Ising models of 100 to 300 spins.
_MEAN_SLOPE = 0.05


def refuted(
    model: FlipModel, data: Likelihood, blocks: list[list[Stays]], pairs: np.ndarray
) -> set[str]:
    """Name the tests that fail on the ``blocks`` of ``data``, of which ``pairs`` are far apart."""
    sums = block_sums(partial(_products, model, data), blocks)
    sums["nonlinearity"] = _bends(sums["nonlinearity"], data)
    allowed = 2 * float((data.units / (data.flips + data.units)).mean())

    def fails(z: np.ndarray) -> bool:
        shared = agreement(z, np.ones(len(z)), pairs) * len(z) ** 2
        return shared > allowed * np.square(z).sum() and agreement_p_value(z, pairs) < STRICT

    return {name for name, z in sums.items() if fails(z)}


def _bends(products: np.ndarray, data: Likelihood) -> np.ndarray:
    """Pool the (blocks, 4, units) products of the errors with 1, u and two curves f(u).

    The curves are nearly lines, which were fitted. That part would hide the rest, and is taken out.
    And each error has pulled its own u, which with N weights adds about N ⟨f′⟩ to a product. What
    is left of the curves has slopes of both signs, and up to ``_MEAN_SLOPE`` is allowed for.
    """
    lines, curves = np.split(products.transpose(2, 0, 1), 2, 2)
    bends = (curves - lines @ (np.linalg.pinv(lines) @ curves)).sum(0)
    allowed = _MEAN_SLOPE * data.units * float((data.flips + 1).rsqrt().sum()) / len(bends)
    return bends - bends.mean(0).clip(-allowed, allowed)


def _products(model: FlipModel, data: Likelihood, stays: Stays) -> dict[str, Tensor]:
    s, some = stays.frames.float(), tested_units(data.units)
    (u, chance, slope), weights = model.response(s), (data.flips + 1).rsqrt()
    error = (stays.flips.float() - stays.steps[:, None] * chance) * slope * weights
    pushes, after = s * error, stays.after()
    z = (s - data.mean) * (1 - data.mean**2 + 1 / data.steps).rsqrt()
    stays_per_flip = len(data.rows[0]) * data.units / (float(data.flips.sum()) + 1)
    pasts = (_past(z, max(int(back * stays_per_flip), 1)) for back in _FLIPS_BACK)
    units = torch.arange(data.units, device=s.device)
    # Units that flip one at a time exclude each other by construction.
    others = (units[some, None] != units) & (not model.exclusive)
    changes = after[:, some].T @ after - s[:, some].T @ s, (after - s).sum(0, keepdim=True)
    return {
        "memory": torch.stack([pushes[:, some].T @ past for past in pasts]),
        "shared noise": pushes[:, some].T @ pushes * others,
        "relaxation": torch.cat(changes) * weights,
        "nonlinearity": torch.stack([(error * f).sum(0) for f in (1, u, u.abs(), u.tanh())]),
    }


def _past(z: Tensor, reach: int) -> Tensor:
    """Return the sum of the ``reach`` rows before each, less the part that the row itself tells."""
    past = z.cumsum(0) - z
    past[reach:] -= past[:-reach].clone()
    return (past - z * (past * z).sum() / (z.square().sum() + TINY_SINGLE)) / reach**0.5
