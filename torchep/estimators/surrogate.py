"""Removing the extrapolation's own error, as far as a linear model of the data can tell it.

A linear Gaussian process is fitted to the covariances at lags 1 and 2, which noise and blur do not
touch, and the field is replaced by its linear part. That model's currents are known at every lag and
at zero lag, so the error of extrapolating them is known too, and is subtracted from the data's. For
a linear system nothing is left of it, however coarse the sampling.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchep.devices import to_host
from torchep.estimators.extrapolation import USUAL_ORDER, offset_weights, variance_weights
from torchep.survey import Survey
from torchep.trajectories import Chunk

LAGS = USUAL_ORDER + 1
MOST_DIRECTIONS = 64
_LEAST_MEMORY = 0.1
_NUDGE = 1e-4


@dataclass(frozen=True)
class Products:
    """Each block's sums of outer products at sampled frames, in whitened coordinates z.

    Attributes:
        motion: (blocks, n, n) of the vector [1, z, Δ₁z, Δ₂z, Δ₃z] with itself.
        field: (blocks, rank, 1 + rank) of the field with [1, z].
        changes: (blocks, LAGS, rank, rank) of the field's change over each lag with itself.
        straight: how many of the leading directions are not angles.
    """

    motion: np.ndarray
    field: np.ndarray
    changes: np.ndarray
    straight: int


class ProductSampler:
    """Accumulates ``Products`` for several fields from every ``skip``-th frame."""

    def __init__(self, scales: Survey, fields: int, blocks: int, skip: int, like: Tensor) -> None:
        rank = scales.directions.shape[1]
        self.skip, self.straight = skip, rank - len(scales.angles)
        self.centre = like.new_tensor(scales.positions.mean(0))[:, None]
        self.to_z = like.new_tensor(scales.directions.T.copy())
        self.to_covector = like.new_tensor(np.linalg.pinv(scales.directions))
        self.motion = np.zeros((blocks, 1 + (LAGS + 1) * rank, 1 + (LAGS + 1) * rank))
        self.field = np.zeros((fields, blocks, rank, 1 + rank))
        self.changes = np.zeros((fields, blocks, LAGS, rank, rank))

    def add(self, block: int, chunk: Chunk, x: Tensor, d: Tensor) -> None:
        """``x`` is (dim, frames) and ``d`` is (fields, dim, frames)."""
        if len(chunk.lengths) == 1:
            frames = max(x.shape[1] - LAGS, 0)
            picks: list[slice | Tensor] = [slice(k, frames + k, self.skip) for k in range(LAGS + 1)]
        else:
            rows = np.flatnonzero(chunk.remaining >= LAGS)[:: self.skip]
            picks = [torch.as_tensor(rows + k, device=x.device) for k in range(LAGS + 1)]
        z = self.to_z @ (torch.stack([x[:, pick] for pick in picks]) - self.centre)
        g = self.to_covector @ torch.stack([d[..., pick] for pick in picks], 1)
        vector = torch.cat([torch.ones_like(z[0, :1]), z[0], (z[1:] - z[0]).flatten(0, 1)])
        changes = g[:, 1:] - g[:, :1]
        self.motion[block] += to_host(vector @ vector.T)
        self.field[:, block] += to_host(g[:, 0] @ vector[: 1 + z.shape[1]].T)
        self.changes[:, block] += to_host(changes @ changes.mT)

    def products(self) -> list[Products]:
        pairs = zip(self.field, self.changes, strict=True)
        return [Products(self.motion, field, changes, self.straight) for field, changes in pairs]


@dataclass(frozen=True)
class Surrogate:
    """The model's moments per frame, to first order in each block's own covariances.

    Attributes:
        means, variances: (blocks, 1 + lags) at zero lag, then over 1..lags frames.
        noise_bias: what noise adds to the variance by shaking the field's nonlinear part.
        fitted: False if no linear process matches the covariances; the moments are then zero.
    """

    means: np.ndarray
    variances: np.ndarray
    noise_bias: float
    fitted: bool


def surrogate(products: Products, training: np.ndarray, lags: int) -> Surrogate | None:
    """The model of the ``training`` blocks, or None if they give none."""
    total = products.motion[training].sum(0)
    count, rank, straight = total[0, 0], products.field.shape[1], products.straight
    if count < 20 * rank:
        return None
    slope = np.zeros((rank, rank))
    field = products.field[training].sum(0)[:straight, : 1 + straight]
    regression = np.linalg.lstsq(total[: 1 + straight, : 1 + straight], field.T, rcond=None)[0]
    slope[:straight, :straight] = regression[1:].T
    # A small step towards each block gives the derivative in its direction.
    counts = products.motion[:, :1, :1]
    towards = (products.motion - counts * total / count) / counts[training].mean()
    moments = np.concatenate([total[None] / count, total / count + _NUDGE * towards])
    model = _gaussian_moments(moments, slope[:straight, :straight], rank, lags)
    fitted = model is not None
    if model is None:
        model = np.zeros((2, len(moments), 1 + lags))
    means, variances = model[:, :1] + (model[:, 1:] - model[:, :1]) / _NUDGE

    moves = np.stack([_part(total, rank, k, k) for k in range(1, LAGS + 1)]) / count
    changes = products.changes[training].sum(0) / count - slope @ moves @ slope.T
    weights = np.stack([offset_weights(LAGS), variance_weights(USUAL_ORDER, LAGS)])
    noise, diffusion = np.tensordot(weights, moves, 1)
    shaken, diffused = np.tensordot(weights, changes, 1)
    noise_bias = float(np.vdot(shaken, diffusion) - np.vdot(diffused, noise)) / 4
    return Surrogate(means, variances, noise_bias, fitted)


def _part(moments: np.ndarray, rank: int, row: int, column: int) -> np.ndarray:
    """One rank × rank tile of the motion's products; 0 stands for z and k for its change."""
    return moments[..., 1 + row * rank :, 1 + column * rank :][..., :rank, :rank]


def _gaussian_moments(moments: np.ndarray, slope: np.ndarray, rank: int, lags: int) -> np.ndarray | None:
    """(2, n, 1 + lags) mean and variance of the current of d = slope·z, for n sets of moments."""
    size = len(slope)
    if size == 0:
        return None
    central = moments - moments[:, :, :1] * moments[:, :1, :]

    def tile(row: int, column: int) -> np.ndarray:
        return _part(central, rank, row, column)[:, :size, :size]

    # Written through displacements, the covariances are those of an exactly stationary process.
    spread = tile(0, 0)
    one, two = (spread - tile(k, k) / 2 + (tile(k, 0) - tile(0, k)) / 2 for k in (1, 2))
    try:
        # Only the even part of lag 2 is used: its odd part would bring the sample's scatter in.
        clean = one @ np.linalg.solve(two, one)
        clean = (clean + clean.mT) / 2
        propagator = one @ np.linalg.inv(clean)
        memory, modes = np.linalg.eig(propagator.astype(complex))
        if np.abs(memory).min() < _LEAST_MEMORY or np.abs(np.angle(memory)).max() > 2:
            return None
        amplitudes = np.linalg.solve(modes, clean)
    except np.linalg.LinAlgError:
        return None
    derivative = (modes * np.log(memory)[:, None] @ amplitudes).real

    def pairing(steps: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return (slope.T @ steps @ slope * positions).sum((1, 2))

    means = [(slope * (derivative - derivative.mT) / 2).sum((1, 2))]
    variances = [pairing(-derivative - derivative.mT, clean)]
    lagged = one
    for _ in range(lags):
        even, odd = (lagged + lagged.mT) / 2, (lagged - lagged.mT) / 2
        turned = slope.T @ odd
        means.append((slope * odd).sum((1, 2)))
        variances.append(
            pairing(2 * (spread - even), (spread + even) / 2) + (turned * turned.mT).sum((1, 2))
        )
        lagged = propagator @ lagged
    return np.array([means, variances]).swapaxes(1, 2)
