"""Extrapolating a current's mean and variance from lags 1, 2, 3, ... to zero lag.

White localisation noise and motion blur leave the mean current over k frames as it is, and add the
same constant to its variance at every k ≥ 1. So the mean per frame is taken to k = 0, and the
variance per frame is the slope at k = 0 of a curve that never uses k = 0 itself.

Order 0 is the plain one-step moment. Order 1 removes noise and blur. Each further order removes one
more power of the sampling interval. Given a ``decay`` per frame, the
curves are polynomials about that exponential, which converge much sooner than plain ones.
"""

from functools import cache

import numpy as np

LONGEST_LAG = 5
USUAL_ORDER = 2


def decay_of(values: np.ndarray) -> float:
    """The rate per frame at which the first two ``values`` fall; 0 if unknown."""
    if len(values) < 2 or values[0] * values[1] <= 0:
        return 0.0
    return float(np.clip(np.log(values[0] / values[1]), -0.5, 1.0))


def mean_weights(order: int, lags: int, decay: float = 0.0) -> np.ndarray:
    """(lags,) weights that turn the means over 1..lags frames into the mean per frame."""
    k = np.arange(1.0, max(order, 1) + 1)
    weights = _at_zero(len(k)) / k * (np.exp(decay * k) if order > 1 else 1)
    return np.concatenate([weights, np.zeros(lags - len(k))])


def variance_weights(order: int, lags: int, decay: float = 0.0) -> np.ndarray:
    """(lags,) weights that turn the variances over 1..lags frames into the variance per frame."""
    k = np.arange(1.0, order + 2)
    if order == 0:
        weights = np.ones(1)
    else:
        u = -np.expm1(-decay * k) / decay if order > 1 and abs(decay) > 1e-9 else k
        weights = np.linalg.inv(np.vander(u, increasing=True))[1]
    return np.concatenate([weights, np.zeros(lags - len(k))])


def offset_weights(lags: int) -> np.ndarray:
    """(lags,) weights for the constant that noise adds to a variance, and blur takes from it."""
    return _at_zero(lags)


@cache
def _at_zero(points: int) -> np.ndarray:
    return np.linalg.inv(np.vander(np.arange(1.0, points + 1), increasing=True))[0]
