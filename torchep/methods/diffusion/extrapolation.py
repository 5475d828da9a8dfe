"""Extrapolating a moment from lags k = 1, 2, 3, ... to zero lag.

White localisation noise is independent from frame to frame. It therefore leaves products of two
different frames alone, and adds one constant to the variance of a displacement at every lag. A
curve that is fitted at k ≥ 1, and never uses k = 0, is free of it. The curve is

    y(k) = [c] + a kᵖ + e^(−γk/2) (b₁ kᵖ⁺¹ + b₂ kᵖ⁺² + ...),

with as many terms as there are lags. The number wanted is a: the curve's value at zero if p = 0, or
its slope there if p = 1. Only a variance has the constant c. Each further lag removes one more
power of the sampling interval, and adds scatter. γ is the rate per frame at which the field forgets
itself. Damping by half of it makes two terms match e^(−γk) to third order, and unlike a pure
exponential the curve can level off.

A frame that averages over the share τ of the frame interval spreads the true lag of a pair about k,
with the variance τ²/6 (Berglund, Phys. Rev. E 82, 011917, 2010). Each term is therefore averaged
over k ± τ/√6.
"""

import numpy as np
import torch
from torch import Tensor

# One system's extrapolation uses this many lags. A fifth adds more scatter than it removes bias.
LAGS = 4


def zero_lag_weights(
    lags: int, power: int, decay: float = 0.0, exposure: float = 0.0, offset: bool = False
) -> np.ndarray:
    """Return the (lags,) weights that give a from y(1), ..., y(lags).

    ``power`` is p, ``decay`` is γ and ``exposure`` is τ. ``offset`` allows the constant c, which
    takes a second lag.
    """
    k = _true_lags(lags, exposure)
    terms = [k**power, *[np.ones_like(k)] * offset]
    terms += [k ** (power + n) * np.exp(-decay * k / 2) for n in range(1, lags)]
    return np.linalg.inv(np.mean(terms[:lags], axis=1))[:, 0]


def levelling_weights(lags: int, decay: float, exposure: float) -> np.ndarray:
    """Return the (lags,) weights that give the slope at zero of a variance that levels off.

    Its curve is c + Σ a_j (1 − e^(−γ_j k)) / γ_j, as for a sum over modes, with rates γ_j from 0 to
    1.5 ``decay``. Five lags are right to 2% for diffusion on a lattice whose fastest mode relaxes
    by 0.8 in a frame, where the curve of ``zero_lag_weights`` swings by a sixth from lag to lag.
    """
    if lags == 1:
        return np.ones(1)
    k = _true_lags(lags, exposure)
    # Rates this slow give a polynomial, and slower ones would only lose digits.
    rates = np.linspace(0, 1.5 * max(decay, 0.02), lags - 1)
    terms = [np.ones_like(k), k, *(-np.expm1(-rate * k) / rate for rate in rates[1:])]
    return np.linalg.solve(np.mean(terms, axis=1), np.arange(lags) > 0)


def weighted(weights: np.ndarray, values: Tensor) -> Tensor:
    """Sum the leading entries of ``values`` with ``weights``."""
    return torch.tensordot(torch.from_numpy(weights.copy()), values[: len(weights)], 1)


def decay_of(values: np.ndarray) -> float:
    """Return the rate per frame at which the first two ``values`` fall, from 0 to 1."""
    if len(values) < 2 or not values[0] > 0:
        return 0.0
    return float(-np.log(np.clip(values[1] / values[0], np.exp(-1), 1)))


def exposure_of(variances: np.ndarray, stride: int) -> float:
    """Return τ from a displacement's ``variances`` at each lag, which blur makes 2D (k − τ/3).

    Noise hides a camera's exposure, but that of our own averaging over ``stride`` frames is known.
    """
    least, lags = np.sqrt(1 - stride**-2.0), min(len(variances), 3)
    slope = zero_lag_weights(lags, 1, offset=True) @ variances[:lags]
    if lags < 2 or not slope > 0:
        return float(least)
    return float(np.clip(-3 * zero_lag_weights(lags, 0) @ variances[:lags] / slope, least, 1))


def _true_lags(lags: int, exposure: float) -> np.ndarray:
    """Return the (2, lags) values k ± τ/√6, over which each term is averaged."""
    return np.arange(1.0, lags + 1) + np.array([[-1], [1]]) * exposure / np.sqrt(6)
