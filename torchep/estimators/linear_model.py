"""A linear Gaussian process fitted to the covariances at lags 1 and 2.

White localisation noise touches only lag 0, and blur multiplies the others by one matrix, so the
covariance at lag k is Kᵏ C whatever the camera did. Its derivative at zero lag is log(K) C.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_LEAST_MEMORY = 0.1
_MOST_TURN = 2.0


@dataclass(frozen=True)
class LinearModel:
    """All arrays end in (dim, dim), and rates are per frame.

    Attributes:
        spread: the observed covariance of positions, noise included.
        clean: the same without noise.
        diffusion, circulation: the rates of ⟨Δx Δxᵀ⟩ and of ⟨Δx x̄ᵀ⟩ at zero lag.
        steps, areas: (lags, ...) those two moments as observed over 1..lags frames.
    """

    spread: np.ndarray
    clean: np.ndarray
    diffusion: np.ndarray
    circulation: np.ndarray
    steps: np.ndarray
    areas: np.ndarray


def fit_linear_model(
    spread: np.ndarray, steps: Sequence[np.ndarray], areas: Sequence[np.ndarray], lags: int
) -> LinearModel | None:
    """From ⟨x xᵀ⟩, and ⟨Δx Δxᵀ⟩ and ⟨Δx xᵀ⟩ at lags 1 and 2; None if no such process fits."""
    one, two = (spread - steps[k] / 2 + _odd(areas[k]) for k in (0, 1))
    try:
        propagator = two @ np.linalg.inv(one)
        clean = np.linalg.solve(propagator, one)
        memory, modes = np.linalg.eig(propagator)
        if np.abs(memory).min() < _LEAST_MEMORY or np.abs(np.angle(memory)).max() > _MOST_TURN:
            return None
        rates = np.log(memory.astype(complex))[..., None, :]
        derivative = (modes * rates @ np.linalg.solve(modes, clean)).real
    except np.linalg.LinAlgError:
        return None
    lagged = [one]
    while len(lagged) < lags:
        lagged.append(propagator @ lagged[-1])
    series = np.array(lagged)
    steps = 2 * (spread - _even(series))
    return LinearModel(
        spread, _even(clean), -2 * _even(derivative), _odd(derivative), steps, _odd(series)
    )


def _even(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.mT) / 2


def _odd(matrix: np.ndarray) -> np.ndarray:
    return (matrix - matrix.mT) / 2
