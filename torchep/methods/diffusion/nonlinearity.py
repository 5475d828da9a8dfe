"""The test of whether diffusion is anything but a linear Gaussian process.

In such a process, whatever the camera does, a step less its linear regression on the position z is
independent of z. So are the squares of the second difference a = u(t) − u(t − 1), less its own
regression. Both are regressed on z and on some plane waves sin(k · z + φ), and the blocks are asked
whether they agree on the result (``stats.significance``).

The step shows a nonlinear drift, and with it a density that is not Gaussian. The second difference
shows noise that depends on position: a current moves both of its steps alike, and drops out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from torch import Tensor

from torchep.stats.linear_algebra import cholesky, whitened
from torchep.stats.significance import agreement, agreement_p_value, student_p_value
from torchep.stats.tolerances import STRICT, TINY

# Wavenumbers in units of the spread, from waves that are nearly quadratic to those of narrow wells.
_WAVENUMBERS, _MODE_WAVENUMBERS = (0.8, 5.0), (1.2, 2.8)
# The random waves for each dimension of a space, in up to so many dimensions, and the most modes.
_WAVES_PER_INPUT, WAVE_DIMENSIONS, _MOST_MODES = 6, 4, 16
# In standard deviations. Beyond it, one excursion would outweigh all the other blocks.
FARTHEST = 4.0
# A combination of waves with less variance than this is not resolved by the sampled positions.
_RIDGE = 1e-3
# The camera's noise is taken to dilute a variation by at most this factor.
_MOST_DILUTION = 10


@dataclass(frozen=True)
class Nonlinearity:
    """What the test found.

    Attributes:
        found: whether the data is not a linear Gaussian process. Angles never are.
        variation: the relative variance of the diffusion matrix over positions, or 0 if none
            shows. A fit that takes the noise to be uniform loses about this share of the rate.
    """

    found: bool
    variation: float = 0.0


def wave_design(modes: np.ndarray, spaces: Sequence[np.ndarray], angles: int = 0) -> np.ndarray:
    """Return the (features, 1 + inputs) matrix that turns [1, z] into itself and the waves' phases.

    Some waves lie along the rows of ``modes``, and random ones in the span of each of ``spaces``.
    """
    # The design is fixed: its generator is private, and always starts alike.
    design = np.random.default_rng(0)
    along = product(modes[:_MOST_MODES], _MODE_WAVENUMBERS, (0, np.pi / 2))
    rows = [np.eye(1 + len(spaces[0])), *(np.append(phase, k * mode) for mode, k, phase in along)]
    for space in spaces:
        count = _WAVES_PER_INPUT * min(len(space), WAVE_DIMENSIONS * (1 + angles))
        directions = design.normal(size=(count, len(space))) @ space
        lengths = np.geomspace(*_WAVENUMBERS, count) / np.linalg.norm(directions, axis=1)
        phases = design.uniform(0, 2 * np.pi, count)
        rows.append(np.column_stack([phases, directions * lengths[:, None]]))
    return np.vstack(rows)


def wave_features(design: Tensor, linear: Tensor) -> Tensor:
    """Map (..., 1 + inputs, n) values of [1, z] to (..., features, n): the same, and the waves."""
    values = design @ linear.clamp(-FARTHEST, FARTHEST)
    values[..., design.shape[1] :, :].sin_()
    return values


def departures(cross: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Centre and whiten the (blocks, features, targets + 1) sums of features times [targets, 1].

    ``sample`` holds (features, n) values at typical positions.
    """
    totals = cross[:, 0].sum(0)
    centred = cross[..., :-1] - cross[..., -1:] * totals[:-1] / max(totals[-1], 1)
    return whitened(cholesky(sample @ sample.T / len(sample.T), _RIDGE), centred)


def is_real(sums: np.ndarray, pairs: np.ndarray) -> bool:
    """Test (blocks, ...) ``sums`` for a signal that is spread over them, or that lies in one."""
    flat, blocks = sums.reshape(len(sums), -1), len(sums)
    largest = np.max(np.abs(flat.mean(0)) / np.maximum(flat.std(0), TINY)) * np.sqrt(blocks - 1)
    alone = 2 * flat.shape[1] * student_p_value(largest, 1.0, blocks)
    return min(alone, agreement_p_value(sums, pairs)) < STRICT


def variation(noise: np.ndarray, steps: np.ndarray, pairs: np.ndarray, diffusive: float) -> float:
    """Return the relative variance of the diffusion, from the ``departures`` of a's squares.

    A camera's noise is uniform, so only the ``diffusive`` share of a's variance can vary.
    """
    return float(
        max(agreement(noise, steps, pairs), 0) / np.clip(diffusive, 1 / _MOST_DILUTION, 1) ** 2
    )
