"""Taking a field's current to zero lag, and finding the scale at which it is entropy.

A field g has the mean current m = ⟨g ∘ dx⟩ and the variance v = ⟨g · 2D g⟩, both per frame and at
zero lag. At the scale α = 2m/v its current is entropy. Each kind of data measures its own moments
at lags 1, 2, 3, ..., and says how any number of lags gives m and v (``extrapolation``).

More lags leave less bias and add scatter. So a lag is added for as long as it is cheap, or changes
the result by clearly more than its scatter. This is Lepski's rule.

Every choice here is made on training blocks. The result is a pair of linear functions of a block's
sums (``stats.delta``), which are then applied to held-out blocks as they stand.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchep.stats.delta import Linearised, Means, Sums, differentiable
from torchep.stats.interval import Rate, Scores
from torchep.stats.jackknife import mean_rate
from torchep.stats.ratio import force_scale, tur_ratio

# A variance with a larger relative error is too rough to divide by.
MOST_VARIANCE_ERROR = 0.25
# The relative error that the extrapolation leaves for a nonlinear field, for each unit of its decay
# per frame. It holds the gap between true forces' ratios and their rates on the swirl and on wells,
# with noise and blur.
ERROR_PER_DECAY = 0.25
# A further lag is cheap if its scatter is this share of the rate's error, which it raises by 4%.
_CHEAP = 0.3
# A recording that holds the entropy E gives its rate to a relative error of √(8 / E).
_ENTROPY_FOR_A_RATE = 8


class LagMoments(ABC):
    """A field's m and v at zero lag, as differentiable functions of the means of ``sums``.

    Attributes:
        lags: the most lags that may be used.
        exact: whether two lags already leave no error from finite sampling.
    """

    lags: int
    exact = False

    def __init__(self, sums: Sums) -> None:
        self.sums, self.means = sums, Means(sums)

    @abstractmethod
    def mean(self, lags: int) -> Tensor:
        """Return m, from so many ``lags``."""

    @abstractmethod
    def variance(self, lags: int) -> Tensor:
        """Return v, from so many ``lags``."""

    @abstractmethod
    def finished(self, mean_lags: int, variance_lags: int) -> tuple[Tensor, float]:
        """Return the final v for the chosen lags, and the relative bias left in the rate."""

    def error(self, quantity: Tensor) -> float:
        """Return the standard error of a ``quantity``, from its scatter between blocks."""
        return mean_rate(self.means.linearised(quantity)(self.sums), self.sums["steps"])[1]

    def is_sure(self, variance: Tensor) -> bool:
        return self.error(variance) < MOST_VARIANCE_ERROR * variance.item()

    def rate_error(self) -> float:
        """Return about the relative error that the rate will have."""
        m, v = self.mean(1).item(), self.variance(1).item()
        entropy = tur_ratio(m, v) * self.sums["steps"].sum() if v > 0 else 0.0
        return max(entropy / _ENTROPY_FOR_A_RATE, 1) ** -0.5

    def converged(self, quantity: Callable[[int], Tensor], lags: int, error: float) -> int:
        """Add to the ``lags`` by Lepski's rule. A relative ``error`` this large would matter."""
        lags = min(lags, self.lags)
        while lags < self.lags:
            change = quantity(lags + 1) - (value := quantity(lags))
            if not self.error(change) < max(_CHEAP * error * abs(value), abs(change) / 2):
                break
            lags += 1
        return lags

    def sure_lags(self, lags: int) -> int:
        """Take from the ``lags`` until the variance is sure enough to divide by."""
        while lags > 1 and not self.is_sure(self.variance(lags)):
            lags -= 1
        return lags


@dataclass(frozen=True)
class Calibration:
    """How to turn a field's sums into entropy.

    Attributes:
        mean, variance: m and v, as functions of a block's sums.
        scale: α.
        entropy: that of one step, on the training blocks.
        order: 0 if nothing was corrected, 1 for noise and blur, 2 for finite sampling too.
        systematic: the relative error that the extrapolation is thought to leave.
        lags: how many gave m, and how many gave v.
    """

    mean: Linearised
    variance: Linearised
    scale: float
    entropy: float
    order: int
    systematic: float
    lags: tuple[int, int]

    def scores(self, sums: Sums, time: np.ndarray) -> Scores:
        """Return the scores of blocks that have these ``sums``, and last for this ``time``."""
        return Scores(time, self.scale * self.mean(sums), self.scale**2 * self.variance(sums) / 2)


@differentiable()
def calibrate(moments: LagMoments) -> Calibration:
    """Calibrate a field by its ``moments`` on the training blocks."""
    error = moments.rate_error()
    # The mean counts twice in the rate. The variance needs one more lag, for the camera's noise.
    mean_lags = moments.converged(moments.mean, 2, error / 2)
    lags = moments.sure_lags(moments.converged(moments.variance, 3, error))
    m, (v, systematic) = moments.mean(mean_lags), moments.finished(mean_lags, lags)
    scale = float(force_scale(m.item(), v.item())) if v > 0 else 0.0
    order = min(lags - 1 + (moments.exact and lags > 1), 2)
    mean, variance = map(moments.means.linearised, (m, v))
    return Calibration(
        mean, variance, scale, scale * m.item(), order, systematic, (mean_lags, lags)
    )


def recalibrated(
    rate: Rate, whole: tuple[Calibration, Scores], thinned: tuple[Calibration, Scores]
) -> Rate | None:
    """Return what ``rate`` becomes if its field is calibrated on fewer frames of the same blocks.

    The scatter that the two share cancels in their ratio. Return None if a correction is lost.
    """
    if thinned[0].order < whole[0].order or not whole[0].entropy > 0:
        return None
    # A block moves a rate by 2h − h²/2; see ``stats.interval``.
    moves, rates = [], []
    for _, (time, entropy, spread) in (whole, thinned):
        rates.append(entropy.sum() / time.sum())
        moves.append((2 * entropy - spread - rates[-1] * time) / time.sum())
    ratio = rates[1] / rates[0]
    scatter = np.linalg.norm(moves[1] - ratio * moves[0]) / rates[0]
    own = rate.value * np.hypot(scatter, ratio * thinned[0].systematic)
    value, error = float(ratio * rate.value), float(np.hypot(own, rate.stderr))
    return replace(
        rate, value=value, stderr=error, ci95=(max(value - 2 * error, 0.0), value + 2 * error)
    )
