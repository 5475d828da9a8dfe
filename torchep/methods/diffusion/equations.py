"""The best weights of a field that is linear in them, in closed form.

A field g = φ W has one basis current for each weight: a feature times a component of the step,
summed by the trapezoid rule. Let m be their mean and Σ their covariance, both per step. The loss
Var(J)/2 − 2⟨J⟩ is then quadratic in the weights w, and

    w = 2 Σ⁻¹ m,    with the TUR ratio 2 mᵀ Σ⁻¹ m per step.

See Van Vu, Vo and Hasegawa, Phys. Rev. E 101, 042138 (2020). Steps are taken in units in which the
diffusion matrix 2D is the identity, so for uniform noise each output is a separate problem.

With Σ = L Lᵀ, the whitened currents L⁻¹ m of nested bases are nested too: each entry holds only
what its feature adds to the earlier ones. An error in Σ or in m lowers the rate only by its square,
because the ``calibration`` sets the field's scale afterwards. So m comes from single steps, which
have the least scatter.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from torchep.methods.diffusion.growth import Candidates, Levels
from torchep.stats.linear_algebra import cholesky, whitened
from torchep.stats.ratio import force_scale, tur_ratio
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import SINGLE, TINY

# The least share of a step's variance that counts as diffusion, however noisy the camera.
LEAST_DIFFUSION = 0.01


class Solution(NamedTuple):
    """(n, c) ``weights`` at the scale α = 1, and their TUR ratios per step."""

    weights: np.ndarray
    train: float
    validation: float


@dataclass(frozen=True, kw_only=True)
class Equations(Candidates):
    """Σ and m on some training blocks, for nested sets of p features.

    Attributes:
        covariance: (p, p) Σ.
        ridge: (p,) what is added to its diagonal.
        sums: (blocks, p, c) each block's basis currents, for c separate problems.
        steps: (blocks,) each block's number of steps.
        pairs: (blocks, blocks) the pairs of blocks that are independent.
    """

    least: Levels
    most: Levels
    covariance: np.ndarray
    ridge: np.ndarray
    sums: np.ndarray
    steps: np.ndarray
    pairs: np.ndarray

    @abstractmethod
    def kept(self, levels: Levels) -> np.ndarray:
        """Return the places of the features that a field with these ``levels`` has."""

    def currents(self, levels: Levels, sums: np.ndarray | None = None) -> np.ndarray:
        """Return each block's whitened currents L⁻¹ m, or those of other blocks' ``sums``."""
        kept = self.kept(levels)
        factor, currents = self._whitened(kept)
        return currents if sums is None else whitened(factor, sums[:, kept])

    def validated(self, levels: Levels) -> float:
        return 2 * agreement(self.currents(levels), self.steps, self.pairs)

    def p_value(self, smaller: Levels, larger: Levels) -> float:
        kept = self.kept(smaller)
        order = np.append(kept, np.setdiff1d(self.kept(larger), kept))
        return agreement_p_value(self._whitened(order)[1][:, len(kept) :], self.pairs)

    def solve(self, levels: Levels, ridge: float = 1.0) -> Solution:
        """Fit the field of these ``levels``, with ``ridge`` times the usual ridge."""
        kept = self.kept(levels)
        factor, z = self._whitened(kept) if ridge == 1 else self._factored(kept, ridge)
        m = z.sum(0) / max(self.steps.sum(), 1)
        w = 2 * linalg.solve_triangular(factor.T, m, check_finite=False)
        mean, validated = 2 * np.vdot(m, m), 2 * max(agreement(z, self.steps, self.pairs), 0)
        # Without a ridge, the variance is twice the mean. Where Σ is mostly rounding, as for
        # motion with no noise, the ridge has set the weights.
        variance = max(np.vdot(w, self.covariance[np.ix_(kept, kept)] @ w), SINGLE * mean, TINY)
        ratios = tur_ratio(np.array([mean, validated]), variance)
        return Solution(force_scale(mean, variance) * w, *ratios)

    def _whitened(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return L and L⁻¹ m. One factor serves every set that is the first few features."""
        if not np.array_equal(kept, np.arange(end := len(kept))):
            return self._factored(kept)
        factor, currents = self._of_all
        return factor[:end, :end], currents[:, :end]

    @cached_property
    def _of_all(self) -> tuple[np.ndarray, np.ndarray]:
        return self._factored(np.arange(len(self.covariance)))

    def _factored(self, kept: np.ndarray, ridge: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        factor = cholesky(self.covariance[np.ix_(kept, kept)], ridge * self.ridge[kept])
        return factor, whitened(factor, self.sums[:, kept])
