"""The interval is wide. The message says how much more data would narrow it."""

import numpy as np

from torchep.diagnostics.evidence import Evidence, Finding
from torchep.results import Verdict
from torchep.stats.interval import Rate
from torchep.stats.tolerances import CERTAIN

# The relative error that the advice aims at, and that from which it is given.
_WANTED_ERROR, _MOST_ERROR = 0.2, 0.3
# An upper limit below this many k_B per relaxation time is a result: the system is at equilibrium.
_NEGLIGIBLE = 0.05


def check(evidence: Evidence) -> Finding | None:
    rate = evidence.rate
    if not evidence.detected and rate.ci95[1] > _NEGLIGIBLE * evidence.relaxation_rate:
        return Finding(
            "estimate",
            "No irreversibility was detected, but there is too little data to rule out a rate of "
            f"up to {rate.ci95[1]:.2g}, in currents that the model can resolve. To measure half of "
            f"it to {_WANTED_ERROR:.0%}, record about {_factor(rate.ci95[1] / 2, rate):.0f} times "
            "as much.",
        )
    if evidence.detected and not evidence.thinned and rate.stderr > _MOST_ERROR * rate.value:
        # If the test is sure of a current, a rate that cannot tell it from zero has broken down.
        # With many units, that is a current which the shared field does not hold.
        broken: Verdict = "lower_bound" if evidence.simultaneous else "doubtful"
        return Finding(
            broken if rate.stderr > rate.value and evidence.p_value < CERTAIN else "estimate",
            "There is too little data for a precise rate, so quote the interval. For an error of "
            f"{_WANTED_ERROR:.0%}, record about {_factor(max(rate.value, rate.stderr), rate):.0f} "
            "times as much.",
        )
    return None


def _factor(target: float, rate: Rate) -> float:
    """Solve Var = 4sS/n + rest/n² for the factor n on the data that gives the wanted error."""
    wanted, first = (_WANTED_ERROR * target) ** 2, 4 * rate.resolution * target
    rest = max(rate.stderr**2 - 4 * rate.resolution * rate.value, 0.0)
    return max((first + np.sqrt(first**2 + 4 * wanted * rest)) / (2 * wanted), 2.0)
