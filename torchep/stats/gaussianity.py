"""Score tests of a linear Gaussian model, from a sample of its whitened residuals e.

If the model is right, e is standard normal whatever came before. Let F hold functions of the past,
made orthonormal to each other and to the model's own regressors. Then |Fᵀe|² is a chi-square
variable, and so is the same sum for e² − 1. What such a sum has beyond its degrees of freedom, per
sample, is twice the log-likelihood that a better model would gain.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import special

from torchep.stats.linear_algebra import inverse_root
from torchep.stats.tolerances import TINY

# The leading regressors whose products of two, and of three, are tried: 78 and 20 functions.
_QUADRATIC, _CUBIC = 12, 4
# Regressors level off at so many deviations, or a few large values would decide the test.
_LEVELLING = 3.0


class Departure(NamedTuple):
    """How far residuals are from Gaussian: the ``gain`` per sample, and its ``p_value``."""

    gain: float
    p_value: float


def nonlinearity(past: np.ndarray, residuals: np.ndarray, leading: int) -> Departure:
    """Test whether the mean or the variance of (n, rank) ``residuals`` depends on the ``past``.

    ``past`` is (n, regressors) and white. Its ``leading`` columns are multiplied together.
    """
    z = np.tanh(np.ascontiguousarray(past[:, : min(leading, _QUADRATIC)].T) / _LEVELLING)
    terms = [
        *combinations_with_replacement(range(len(z)), 2),
        *combinations_with_replacement(range(min(len(z), _CUBIC)), 3),
    ]
    products = np.stack([z[list(term)].prod(0) for term in terms])
    one, squares = np.ones((1, len(past))), residuals**2
    squares = (squares - squares.mean(0)) / np.maximum(squares.std(0), TINY)
    tests = (
        (np.vstack([one, past.T]), products, residuals),
        (one, np.vstack([z, products]), squares),
    )
    score, freedom = np.sum([_explained(*test) for test in tests], axis=0)
    return _departure(score, freedom, len(past))


def shape(residuals: np.ndarray) -> Departure:
    """Test the skewness and the kurtosis of (n, rank) ``residuals`` (Jarque and Bera's test)."""
    e = (residuals - residuals.mean(0)) / np.maximum(residuals.std(0), TINY)
    squares = e * e
    skewness, kurtosis = (squares * e).mean(0), (squares * squares).mean(0) - 3
    score = len(e) * (skewness**2 / 6 + kurtosis**2 / 24).sum()
    return _departure(score, 2 * e.shape[1], len(e))


def _explained(known: np.ndarray, new: np.ndarray, targets: np.ndarray) -> tuple[float, int]:
    """Return the squares of ``targets`` that the rows ``new`` explain beyond ``known``."""
    whitening = inverse_root(known @ known.T)
    shared = new @ known.T @ whitening
    rest = inverse_root(new @ new.T - shared @ shared.T, floor=1e-9)
    explained = rest @ (new @ targets - shared @ whitening @ (known @ targets))
    return float(np.square(explained).sum()), explained.size


def _departure(score: float, freedom: float, samples: int) -> Departure:
    return Departure(max(score - freedom, 0.0) / samples, float(special.chdtrc(freedom, score)))
