"""One shared field does not suit all of space.

In region r, let the field's entropy have the mean m_r and the variance v_r. With one scale for all,
the rate is 2 (Σ m_r)² / Σ v_r. With a scale for each region it would be Σ 2 m_r² / v_r.
"""

import numpy as np

from torchep.diagnostics.evidence import Finding, UnitEvidence
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import CERTAIN, MATERIAL, TINY


def check(evidence: UnitEvidence) -> Finding | None:
    noise, steps, pairs = evidence.noise.sum(0), evidence.steps, evidence.blocks.pairs
    if not noise.sum() > 0:
        return None
    z = evidence.currents / np.sqrt(np.maximum(noise, TINY))
    direction = np.sqrt(noise / noise.sum())
    along = z @ direction
    across = z - along[:, None] * direction
    even, gain = (agreement(part, steps, pairs) for part in (along, across))
    if agreement_p_value(across, pairs) > CERTAIN or gain < MATERIAL * even:
        return None
    more = f"about {gain / even:.0%} more" if gain < 10 * even else "far more"
    return Finding(
        "lower_bound",
        "The dissipation differs from place to place, but the field has the same weights "
        f"everywhere. A scale for each region would find {more}. Look at the map, and analyse each "
        "region that is alike on its own.",
    )
