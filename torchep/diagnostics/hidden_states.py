"""The states remember their past, or their dwell times are not those of single states."""

import numpy as np
from scipy import special

from torchep.diagnostics.evidence import Finding, StateEvidence
from torchep.stats.tolerances import LEAST_EXPECTED, TINY_SINGLE

# Each of the two tests raises a false alarm this often.
_LEVEL = 0.005
# The ages at which the rate of leaving is compared, over the mean dwell time. They part
# exponential stays into a quarter, a half and a quarter.
_AGES = np.array([0, 0.3, 1.4, np.inf])


def check(evidence: StateEvidence) -> Finding | None:
    if evidence.used_memory:
        sign = "The past helps to predict the jumps, and the figure includes what that shows"
    elif evidence.memory_p_value < _LEVEL:
        sign = "The jumps depend on their past, though too weakly for this much data to use"
    elif _ageing_p_value(evidence) < _LEVEL:
        sign = "The dwell times are not exponential"
    else:
        return None
    return Finding(
        "lower_bound",
        f"{sign}. So some states stand for several that are not told apart, or brief visits are "
        "missed or invented. Currents among hidden states leave little trace, and the true rate "
        "may be far higher. Resolve more states, or quote the lower bound.",
    )


def _ageing_p_value(evidence: StateEvidence) -> float:
    """Test that the rate of leaving a state does not depend on the time already spent in it.

    A visit that the recording cuts short counts for as long as it lasted, so short tracks are fair.
    """
    visits, states = evidence.visits, len(evidence.jumps)
    state, dwell = visits.state[~visits.begins].astype(np.intp), visits.dwell[~visits.begins]
    left = visits.remaining[~visits.begins] > 0
    mean = np.bincount(state, dwell, states) / np.maximum(np.bincount(state, left, states), 1)
    ages = np.maximum(mean, TINY_SINGLE)[:, None] * _AGES
    if evidence.data.waits is None:
        ages = np.ceil(ages)
    span = sum((dwell > ages[state, k]).view(np.int8) for k in range(1, len(_AGES) - 1))
    exits, count, total = (
        np.bincount(state * (len(_AGES) - 1) + span, weights, ages[:, 1:].size).reshape(states, -1)
        for weights in (left, None, dwell)
    )
    # A visit spends the whole of each earlier span, and a part of its last.
    later = count.sum(1, keepdims=True) - count.cumsum(1)
    exposure = total - count * ages[:, :-1] + later * np.nan_to_num(np.diff(ages), posinf=0)
    expected = exposure / np.maximum(mean, TINY_SINGLE)[:, None]
    common = expected >= LEAST_EXPECTED
    freedom = np.maximum(common.sum(1) - 1, 0).sum()
    misfit = (np.square(exits - expected)[common] / expected[common]).sum()
    return float(special.chdtrc(freedom, misfit)) if freedom else 1.0
