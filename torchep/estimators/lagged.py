"""The mean and variance of fixed fields' currents at several lags, block by block.

Over k frames the current is J_k = ½[d(x_t) + d(x_{t+k})] · (x_{t+k} - x_t). Its mean is a product
of two different frames, so independent noise on each adds nothing to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchep.errors import InputError
from torchep.estimators.blocks import Blocks
from torchep.estimators.extrapolation import LONGEST_LAG
from torchep.estimators.surrogate import LAGS, MOST_DIRECTIONS, Products, ProductSampler
from torchep.fields import BasisField, LinearField
from torchep.survey import Survey

_SAMPLED_FRAMES = 2**15


@dataclass(frozen=True)
class LaggedSums:
    """One field's sums. Every lag has the same total weight in a block: ``steps``.

    Attributes:
        duration: the time from one averaged frame to the next.
        steps: (blocks,)
        currents, squares: (blocks, lags) sums of J_k and of J_k².
        shifts: (blocks, dim) net displacements.
        products: what the linear surrogate needs, where there are the lags for it.
        linear: whether the field is linear in the coordinates.
    """

    duration: float
    steps: np.ndarray
    currents: np.ndarray
    squares: np.ndarray
    shifts: np.ndarray
    products: Products | None
    linear: bool


@torch.no_grad()
def lagged_sums(fields: Sequence[nn.Module], blocks: Blocks, scales: Survey) -> list[LaggedSums]:
    """The sums of each field over all blocks, in one pass."""
    data, count = blocks.split.data, blocks.split.blocks
    # A nonlinear field varies on smaller scales than those from which the stride was chosen.
    linear = [isinstance(field, LinearField) and not scales.angles for field in fields]
    stride = scales.stride if all(linear) else max(scales.stride // 4, scales.least_stride)
    lags = blocks.longest_lag(stride, LONGEST_LAG)
    steps, shifts = np.zeros(count), np.zeros((count, data.dimensions))
    sums = np.zeros((count, 2, len(fields), lags))
    sampler = None
    if lags >= LAGS and scales.directions.shape[1] <= MOST_DIRECTIONS:
        like = torch.empty(0, dtype=data.dtype, device=data.device)
        # At coarse sampling the surrogate's correction is large, and needs every frame.
        relaxation = scales.rate * stride * data.time_step
        skip = max(int(min(data.steps / (stride * _SAMPLED_FRAMES), 0.15 / relaxation)), 1)
        sampler = ProductSampler(scales, len(fields), count, skip, like)
    evaluate = _together(fields)
    for batch in blocks.stream(stride, "Measuring"):
        x, d = batch.x, evaluate(batch.x).to(batch.x.dtype)
        for lag in range(1, lags + 1):
            move, weights = x[..., lag:] - x[..., :-lag], batch.weights(lag, lags)[:, None]
            twice = (d[..., lag:] + d[..., :-lag]).mul_(move[:, None]).sum(2)
            weighted = twice * weights
            moments = torch.stack([weighted.sum(-1), weighted.mul_(twice).sum(-1)], 1)
            batch.add_to(sums[..., lag - 1], moments)
            if lag == 1:
                batch.add_to(steps, weights.sum((1, 2)))
                batch.add_to(shifts, (move * weights).sum(-1))
        if sampler:
            sampler.add(batch, d)
    if not np.isfinite(sums).all():
        raise InputError(
            "The field gives values that are not finite on this data. If it was trained here, the "
            "fit diverged: lower the learning rate. Otherwise check its units and columns."
        )
    products = sampler.products() if sampler else [None] * len(fields)
    return [
        LaggedSums(
            stride * data.time_step, steps, currents / 2, squares / 4, shifts, sampled, is_linear
        )
        for currents, squares, sampled, is_linear in zip(
            *sums.transpose(1, 2, 0, 3), products, linear, strict=True
        )
    ]


def _together(fields: Sequence[nn.Module]) -> Callable[[Tensor], Tensor]:
    """(rows, dim, frames) -> (rows, fields, dim, frames). Nested fields share their features."""
    bases = [field for field in fields if isinstance(field, BasisField)]
    if len(bases) < len(fields) or any(f.coordinates is not bases[0].coordinates for f in bases):
        return lambda x: torch.stack([torch.stack([f(row.T).T for f in fields]) for row in x])
    widest = max(bases, key=lambda field: len(field.weight))
    coordinates = widest.coordinates
    weights = [
        nn.functional.pad(
            (f.weight @ coordinates.output).T, (0, len(widest.weight) - len(f.weight))
        )
        for f in bases
    ]
    stacked = torch.cat(weights)

    def evaluate(x: Tensor) -> Tensor:
        features = widest.features(coordinates(x.mT).to(stacked.dtype))
        return (stacked @ features.mT).unflatten(1, (len(bases), -1))

    return evaluate
