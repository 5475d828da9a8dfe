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
from torchep.estimators.extrapolation import (
    LONGEST_LAG,
    USUAL_ORDER,
    offset_weights,
    variance_weights,
)
from torchep.fields import BasisField

_NOISE_PAIRS = 2**15


@dataclass(frozen=True)
class LaggedSums:
    """One field's sums. Every lag has the same total weight in a block: ``steps``.

    Attributes:
        duration: the time from one averaged frame to the next.
        steps: (blocks,)
        currents, squares: (blocks, lags) sums of J_k and of J_k².
        shifts: (blocks, dim) net displacements.
        pairs: (blocks,) the number of pairs in the two subsampled sums below.
        moves, changes: (blocks, ≤3, dim, dim) outer products of Δx and of Δd, by lag.
    """

    duration: float
    steps: np.ndarray
    currents: np.ndarray
    squares: np.ndarray
    shifts: np.ndarray
    pairs: np.ndarray
    moves: np.ndarray
    changes: np.ndarray

    def noise_bias(self, blocks: np.ndarray) -> float:
        """What noise adds to the variance per frame by shaking the field's argument.

        It vanishes for blur, and for noise that is proportional to the diffusion matrix.
        """
        lags = self.moves.shape[1]
        if lags <= USUAL_ORDER:
            return 0.0
        weights = np.stack([offset_weights(lags), variance_weights(USUAL_ORDER, lags)])
        weights /= max(self.pairs[blocks].sum(), 1)
        noise, diffusion = np.tensordot(weights, self.moves[blocks].sum(0), 1)
        shaken, diffused = np.tensordot(weights, self.changes[blocks].sum(0), 1)
        return float(np.vdot(shaken, diffusion) - np.vdot(diffused, noise)) / 4


@torch.no_grad()
def lagged_sums(fields: Sequence[nn.Module], blocks: Blocks, stride: int) -> list[LaggedSums]:
    """The sums of each field over all blocks, in one pass."""
    data, count = blocks.split.data, blocks.split.blocks
    lags = blocks.longest_lag(stride, LONGEST_LAG)
    near = min(lags, USUAL_ORDER + 1)
    skip = max(data.steps // (stride * _NOISE_PAIRS), 1)
    steps, pairs, shifts = np.zeros(count), np.zeros(count), np.zeros((count, data.dimensions))
    sums = np.zeros((2, len(fields), count, lags))
    outer = np.zeros((len(fields) + 1, count, near, data.dimensions, data.dimensions))
    evaluate = _together(fields)
    for block, chunk in blocks.stream(stride, "Measuring"):
        if (usable := usable_steps(chunk, lags)) == 0:
            continue
        # Time runs along the last axis, where the arithmetic vectorises.
        both = torch.cat([chunk.x.T[None], evaluate(chunk.x)])
        x, d = both[0], both[1:]
        for lag in range(1, lags + 1):
            move = x[:, lag:] - x[:, :-lag]
            weights = pair_weights(chunk, lag, lags, x.dtype)
            twice = (d[..., lag:] + d[..., :-lag]).mul_(move).sum(1)
            sums[:, :, block, lag - 1] += to_host(torch.stack([twice, twice * twice]) @ weights)
            if lag == 1:
                shifts[block] += to_host(move @ weights)
        anchors = np.flatnonzero(chunk.remaining[::skip] >= near) * skip
        rows = torch.as_tensor(anchors + np.arange(near + 1)[:, None], device=x.device)
        sampled = both[..., rows].transpose(1, 2)
        differences = sampled[:, 1:] - sampled[:, :1]
        outer[:, block] += to_host(differences @ differences.mT)
        steps[block] += usable
        pairs[block] += len(anchors)
    if not np.isfinite(sums).all():
        raise InputError(
            "The field gives values that are not finite on this data. If it was trained here, the "
            "fit diverged: lower the learning rate. Otherwise check its units and columns."
        )
    duration = stride * data.time_step
    return [
        LaggedSums(duration, steps, currents / 2, squares / 4, shifts, pairs, outer[0], changes)
        for currents, squares, changes in zip(*sums, outer[1:], strict=True)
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
