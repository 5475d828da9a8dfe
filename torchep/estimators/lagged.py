"""The mean and variance of fixed fields' currents at several lags, block by block.

Over k frames the current is J_k = ½[d(x_t) + d(x_{t+k})] · (x_{t+k} - x_t). Its mean is a product
of two different frames, so independent noise on each adds nothing to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchep.devices import to_host
from torchep.errors import InputError
from torchep.estimators.blocks import Blocks, pair_weights, usable_steps
from torchep.estimators.extrapolation import LONGEST_LAG
from torchep.estimators.surrogate import LAGS, MOST_DIRECTIONS, Products, ProductSampler
from torchep.fields import BasisField, LinearField
from torchep.survey import Survey

_SAMPLED_FRAMES = 2**16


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
    sums = np.zeros((2, len(fields), count, lags))
    sampler = None
    if lags >= LAGS and scales.directions.shape[1] <= MOST_DIRECTIONS:
        like = torch.empty(0, dtype=data.dtype, device=data.device)
        skip = max(data.steps // (stride * _SAMPLED_FRAMES), 1)
        sampler = ProductSampler(scales, len(fields), count, skip, like)
    evaluate = _together(fields)
    for block, chunk in blocks.stream(stride, "Measuring"):
        if (usable := usable_steps(chunk, lags)) == 0:
            continue
        # Time runs along the last axis, where the arithmetic vectorises.
        x, d = chunk.x.T.contiguous(), evaluate(chunk.x).to(chunk.x.dtype)
        for lag in range(1, lags + 1):
            move = x[:, lag:] - x[:, :-lag]
            weights = pair_weights(chunk, lag, lags, x.dtype)
            twice = (d[..., lag:] + d[..., :-lag]).mul_(move).sum(1)
            sums[:, :, block, lag - 1] += to_host(torch.stack([twice, twice * twice]) @ weights)
            if lag == 1:
                shifts[block] += to_host(move @ weights)
        if sampler:
            sampler.add(block, chunk, x, d)
        steps[block] += usable
    if not np.isfinite(sums).all():
        raise InputError(
            "The field gives values that are not finite on this data. If it was trained here, the "
            "fit diverged: lower the learning rate. Otherwise check its units and columns."
        )
    products = sampler.products() if sampler else [None] * len(fields)
    return [
        LaggedSums(stride * data.time_step, steps, currents / 2, squares / 4, shifts, sampled, is_linear)
        for currents, squares, sampled, is_linear in zip(sums[0], sums[1], products, linear, strict=True)
    ]


def _together(fields: Sequence[nn.Module]) -> Callable[[Tensor], Tensor]:
    """(frames, dim) -> (fields, dim, frames). Nested fields on one basis share their features."""
    bases = [field for field in fields if isinstance(field, BasisField)]
    if len(bases) < len(fields) or any(f.coordinates is not bases[0].coordinates for f in bases):
        return lambda x: torch.stack([field(x).T for field in fields])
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
        features = widest.features(coordinates(x).to(stacked.dtype))
        return (stacked @ features.T).reshape(len(bases), -1, len(x))

    return evaluate
