"""Testing whether separate blocks of data agree on a direction.

Let z_a be a vector that is summed over block a, such as its whitened currents. The statistic is

    U = Σ z_a · z_b,   over the pairs of blocks a ≠ b that do not touch.

A block's noise never meets itself in U, so U has mean zero unless the blocks share a signal. Under
time-reversal symmetry each block is as likely as its reverse, which flips the sign of its currents;
noise, blur and coarse sampling keep that symmetry. With P_ab = z_a · z_b on those pairs, U then has
the variance 2 tr P² and the third moment 8 tr P³ over the sign flips, so the correlations within a
block need no model. A chi-square distribution with the same three moments gives the tail.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

# A chi-square distribution with less skewness than this is as good as normal.
_LEAST_SKEWNESS = 0.1


def distant_pairs(joined: np.ndarray) -> np.ndarray:
    """Mask the (blocks, blocks) pairs that are neither equal nor ``joined`` neighbours."""
    touching = np.eye(len(joined) + 1, dtype=bool) | np.diag(joined, 1)
    return ~(touching | touching.T)


def agreement(z: np.ndarray, steps: np.ndarray, pairs: np.ndarray) -> float:
    """Estimate |mean of z per step|² from (blocks, ...) sums, without the bias that noise adds."""
    return float(_products(z, pairs).sum() / max(steps @ pairs @ steps, 1))


def agreement_p_value(z: np.ndarray, pairs: np.ndarray) -> float:
    """Return the chance of so large a U if each of the (blocks, ...) sums had a random sign."""
    products = _products(z, pairs)
    spread = np.sqrt(2 * np.square(products).sum())
    if not spread > 0:
        return 1.0
    products /= spread
    skewness = 8 * (products @ products * products).sum()
    freedom = 8 / max(skewness, _LEAST_SKEWNESS) ** 2
    return float(special.chdtrc(freedom, max(freedom + products.sum() * np.sqrt(2 * freedom), 0.0)))


def grouped_p_value(z: np.ndarray, joined: np.ndarray, groups: np.ndarray) -> float:
    """Return ``agreement_p_value`` for the sums over consecutive ``groups`` of the blocks."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    return agreement_p_value(np.add.reduceat(z, firsts), distant_pairs(joined[firsts[1:] - 1]))


def combined(p_values: Sequence[float]) -> float:
    """Make one p-value of several by Bonferroni's rule, with half of the weight on the first."""
    first, *others = p_values
    return min(1.0, 2 * first, 2 * len(others) * min(others)) if others else first


def student_p_value(value: float, error: float, blocks: int) -> float:
    """Return the chance of a mean this far above zero, for an error that comes from ``blocks``."""
    return float(special.stdtr(max(blocks - 1, 1), -value / error)) if error > 0 else 1.0


def _products(z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    flat = z.reshape(len(z), -1)
    return flat @ flat.T * pairs
