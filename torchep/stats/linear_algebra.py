"""Small matrix functions, on the host."""

import numpy as np
from scipy import linalg

from torchep.stats.tolerances import DOUBLE, TINY


def inverse_root(matrix: np.ndarray, floor: float = DOUBLE) -> np.ndarray:
    """Return the symmetric M^(-1/2), with eigenvalues raised to ``floor`` times the largest."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, max(floor * values[-1], TINY))
    return (vectors / np.sqrt(values)) @ vectors.T


def matrix_power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Raise each of some (..., n, n) positive symmetric ``matrices`` to a power."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values.clip(TINY)[..., None, :] ** exponent @ vectors.mT


def cholesky(covariance: np.ndarray, ridge: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the lower factor L of a covariance of unit scale that was summed in float32."""
    # The two small terms cover that rounding, and features that vanish everywhere.
    diagonal = ridge + 1e-5 * covariance.diagonal() + 1e-9
    padded = covariance + np.diag(diagonal)
    try:
        return linalg.cholesky(padded, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        # Many features that outliers make alike round further. The lowest eigenvalue shows how far.
        variances = padded.diagonal()
        lowest = np.linalg.eigvalsh(padded / np.sqrt(np.outer(variances, variances)))[0]
        padded = padded + np.diag((4 * abs(lowest) + 1e-5) * variances)
        return linalg.cholesky(padded, lower=True, check_finite=False)


def whitened(factor: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Apply L⁻¹ along the middle axis of (blocks, size, columns) ``sums``.

    L is triangular, so the first n entries of the result depend on the first n features alone, and
    each later entry holds only what its feature adds to the earlier ones.
    """
    blocks, size, columns = sums.shape
    flat = sums.transpose(1, 0, 2).reshape(size, -1)
    solved = linalg.solve_triangular(factor, flat, lower=True, check_finite=False)
    return solved.reshape(size, blocks, columns).transpose(1, 0, 2)
