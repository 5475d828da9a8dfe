"""The best field of some features at every time, in closed form.

At each time the short-window equality holds as in a steady state, with a field d(x, t) (Otsubo,
Manikandan, Sagawa and Krishnamurthy, Communications Physics 5, 11, 2022). In units in which the
step's noise C is the identity, the best field is 2 φ Y with

    G Y = m,    G = ⟨φ φᵀ⟩,    m = ⟨φ ∘ uᵀ⟩ C^(-1/2),    and a step's entropy is 2 tr(Yᵀ G Y).

The sums of a bin are divided by its number of repeats, so that every time counts alike however many
tracks reach it. Y is fitted to single steps, which have the least scatter. It is then multiplied on
each piece by α = m/v, with the mean m and the variance v of its current taken to zero lag.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.clock import Clock
from torchep.methods.diffusion.extrapolation import decay_of, zero_lag_weights
from torchep.methods.driven.noise import Diffusion
from torchep.methods.driven.pieces import Regression, halved, validated
from torchep.methods.driven.sums import Features
from torchep.stats.delta import Sums
from torchep.stats.tolerances import TINY

# Cubic weights follow half of an oscillation, or a decay by e⁻³, to a thousandth of its entropy.
DEGREE = 3
# The shortest piece has so many steps for each of an output's weights.
_STEPS_PER_WEIGHT = 10
# The search for pieces takes about this many operations at most, unless it starts from only a few.
_MOST_WORK, _LEAST_PIECES = 2**27, 8
# Steps that are not quite diffusive may add to the variance of a current by up to this factor.
_MOST_NOISE = 4.0
# Rounding makes errors of about this many times the precision in a sum of products.
_ROUNDING = 100
# A correction for the camera and the sampling that is larger than this factor is noise.
_MOST_CORRECTION = 4.0


@dataclass(frozen=True)
class TimedWeights:
    """A field's (bins, features, rank) ``weights`` αY, and what its training data showed.

    Attributes:
        triangle: the weight of the triangles in the current at zero lag.
        decay: the share of itself that the field forgets in one frame.
        entropy: (bins,) what one repeat produces, on the training data.
    """

    weights: np.ndarray
    triangle: float
    decay: float
    entropy: np.ndarray


@dataclass(frozen=True)
class TimedEquations:
    """The first ``size`` of some ``features``, whose ``sums`` come from training blocks.

    ``counted`` masks the bins that enough repeats reach. ``step_size`` is a step's length in z.
    """

    features: Features
    size: int
    sums: Sums
    clock: Clock
    counted: np.ndarray
    diffusion: Diffusion
    step_size: float

    def of(self, features: Features, training: Blocks) -> "TimedEquations":
        """Return the same equations for other ``features``."""
        sums = features.sums(training, self.clock)
        return replace(self, features=features, size=features.size, sums=sums)

    def for_measuring(self) -> "TimedEquations":
        """Return the same without each block's sums, which would outweigh the data in memory."""
        light, regression = replace(self, sums={"steps": self.sums["steps"]}), self.regression
        targets = regression.targets[:0].copy()
        vars(light).update(edges=self.edges, regression=replace(regression, targets=targets))
        return light

    @property
    def frames(self) -> float:
        """The number of steps in the counted bins of one repeat."""
        return self.clock.widths[self.counted].sum()

    @cached_property
    def per_repeat(self) -> np.ndarray:
        """The (bins,) factors that turn a sum over the training steps into one repeat's."""
        steps = self.sums["steps"].sum(0)
        return self.clock.widths * (self.counted & (steps > 0)) / np.maximum(steps, 1)

    def padded(self, gram: np.ndarray) -> np.ndarray:
        """Add the sums' rounding error to the diagonal of each bin's ``gram``, in place."""
        diagonal = np.einsum("jaa->ja", gram)
        diagonal += _ROUNDING * self.features.precision.eps * diagonal.mean(0)
        return gram

    @property
    def ridge(self) -> np.ndarray:
        """As in the steady solver: for each bump, the steps that it takes to diffuse across."""
        lengths = self.features.lengths[: self.size] / self.step_size
        return lengths**2 + 2 * (lengths > 0)

    @cached_property
    def regression(self) -> Regression:
        gram = self.padded(self._gram(0))
        ridge = np.outer(self.per_repeat, self.ridge)
        targets = self.whitened(self.sums["currents"], self.per_repeat)
        ceiling = _MOST_NOISE * self.per_repeat * self.diffusion.inflation
        return Regression(gram, targets, self.sums["steps"], DEGREE, ridge, ceiling)

    @cached_property
    def shortest(self) -> int:
        """The number of bins in the shortest piece."""
        weights, bins = (DEGREE + 1) * self.size, self.clock.bins
        filled = _STEPS_PER_WEIGHT * weights * bins / max(self.sums["steps"].sum(), 1)
        affordable = bins / max(_MOST_WORK / weights**3, _LEAST_PIECES)
        return int(np.ceil(max(DEGREE + 1, filled, affordable)))

    @cached_property
    def edges(self) -> np.ndarray:
        return self.regression.pieces(self.shortest)

    @cached_property
    def gains(self) -> np.ndarray:
        return self.regression.total(self.edges)

    @property
    def validated(self) -> float:
        """The entropy of one repeat, with weights from the other blocks, and no correction."""
        return 2 * validated(self.gains)

    @property
    def unresolved(self) -> float:
        """What pieces of a quarter of the length would add, or a break too faint to be found."""
        finer = halved(halved(self.edges, self.shortest), self.shortest)
        added = 2 * validated(self.regression.total(finer)) - self.validated
        return max(added, 2 * self.regression.overlooked(self.edges, self.shortest))

    def whitened(self, currents: np.ndarray, per_repeat: np.ndarray) -> np.ndarray:
        """Turn (..., bins, features, rank) summed ``currents`` into their parts of m."""
        whitening = self.diffusion.whitening * per_repeat[:, None, None]
        currents = currents[..., : self.size, :]
        if whitening.shape[1] == 1:
            return currents * whitening
        return np.einsum("...jai,jik->...jak", currents, whitening, optimize=True)

    def calibrated(self, weights: np.ndarray, edges: np.ndarray) -> TimedWeights:
        """Scale ``weights`` on each piece between ``edges``, so that their current is entropy."""
        middle, change, following = (
            (self._gram(n) @ weights * weights).sum((1, 2)) for n in range(3)
        )
        overlaps = np.stack([middle - change / 4, middle - 3 * change / 4 - following])
        decay = decay_of(overlaps.sum(1))
        exposure, order = self.diffusion.exposure, self.diffusion.order
        triangle = zero_lag_weights(2, 1, decay, exposure)[1] if order else 0.0
        variance = zero_lag_weights(2, 0, decay) @ overlaps if order else middle
        # Fine bumps fade within a frame, so lags 1 and 2 miss them as they miss a camera's noise.
        # Lag 0 holds both, and the noise has the same share of the field's change as of a step.
        within = middle + change * (1 / 4 - (1 - 1 / self.diffusion.inflation) / 2)
        if order and within.sum() > variance.sum():
            variance = within
        currents = self.sums["currents"].sum(0, float) + triangle * self.sums["triangles"].sum(0)
        mean = (self.whitened(currents, self.per_repeat) * weights).sum((1, 2))
        m, v, plain = (np.add.reduceat(y, edges[:-1]) for y in (mean, variance, middle))
        scale = np.repeat(m / np.maximum(v, plain / _MOST_CORRECTION + TINY), np.diff(edges))
        entropy = 2 * scale * np.repeat(m / np.maximum(plain, TINY), np.diff(edges)) * middle
        return TimedWeights(weights * scale[:, None, None], float(triangle), decay, entropy)

    def _gram(self, kind: int) -> np.ndarray:
        gram = self.sums["grams"][:, kind, : self.size, : self.size]
        return gram * self.per_repeat[:, None, None]
