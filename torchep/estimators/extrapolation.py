"""Extrapolating moments from lags 1, 2, 3, ... to zero lag.

At every lag k ≥ 1, white localisation noise adds the same constant to a current's variance, and
motion blur adds one to its variance and a small one to its mean. So a moment's rate per frame is
the slope at k = 0 of a curve that never uses k = 0 itself.

Order 0 is the plain one-step moment. Order 1 removes noise and blur. Each further order removes one
more power of the sampling interval. Given a ``decay`` per frame, the curves are polynomials about
that exponential, which converge much sooner than plain ones.
"""

import numpy as np

LONGEST_LAG = 5
USUAL_ORDER = 2


def decay_of(values: np.ndarray) -> float:
    """The rate per frame at which the first two ``values`` fall; 0 if unknown."""
    if len(values) < 2 or values[0] * values[1] <= 0:
        return 0.0
    return float(np.clip(np.log(values[0] / values[1]), -0.5, 1.0))


def slope_weights(order: int, lags: int, decay: float = 0.0) -> np.ndarray:
    """(lags,) weights for the slope at zero of a curve known at 1..lags, whose slope decays."""
    k = np.arange(1.0, order + 2)
    if order == 0:
        weights = np.ones(1)
    else:
        u = -np.expm1(-decay * k) / decay if order > 1 and abs(decay) > 1e-9 else k
        weights = np.linalg.inv(np.vander(u, increasing=True))[1]
    return np.concatenate([weights, np.zeros(lags - len(k))])


def value_weights(points: int, lags: int, decay: float = 0.0) -> np.ndarray:
    """(lags,) weights for the value at zero of a decaying curve, from its first ``points``."""
    k = np.arange(1.0, points + 1)
    weights = np.linalg.inv(np.vander(k, increasing=True))[0] * np.exp(decay * k * (points > 1))
    return np.concatenate([weights, np.zeros(lags - points)])
