"""Repeats that were recorded at about the same time agree better than distant ones.

A cycle that is slightly wrong does this, and so does a sample that ages. The fit then sees the mean
of different protocols, which dissipates less than they do.
"""

import numpy as np

from torchep.diagnostics.evidence import DrivenEvidence, Finding
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import CERTAIN, MATERIAL

# Blocks count as near if they are within this share of the recording.
_NEAR = 0.1


def check(evidence: DrivenEvidence) -> Finding | None:
    currents, steps, pairs = evidence.currents, evidence.steps, evidence.blocks.pairs
    order = np.arange(len(steps))
    near = pairs & (np.abs(order[:, None] - order) <= max(_NEAR * len(steps), 2))
    departures = currents - np.multiply.outer(steps / steps.sum(), currents.sum(0))
    if agreement_p_value(departures, near) >= CERTAIN:
        return None
    local, overall = (agreement(currents, steps, mask) for mask in (near, pairs))
    if overall >= (1 - MATERIAL) * local:
        return None
    remedy = "Analyse early and late repeats apart."
    if evidence.clock.cyclic:
        remedy = (
            "Check that the cycle is exact enough to keep its phase through the whole recording, "
            "and leave out any start-up (--time_range)."
        )
    return Finding(
        "lower_bound",
        "The repeats change over the recording. Pooling them hides about "
        f"{1 - max(overall, 0) / local:.0%} of the entropy, or more. {remedy}",
    )
