"""The mean over all particles or sites changes steadily, as by a moving stage or by bleaching."""

import numpy as np

from torchep.diagnostics.evidence import Finding, UnitEvidence
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import CERTAIN, NEGLIGIBLE


def check(evidence: UnitEvidence) -> Finding | None:
    shifts, steps, pairs = evidence.shifts, evidence.steps, evidence.blocks.pairs
    # A mean step μ of unit variance has the entropy 2μ².
    rate = 2 * agreement(shifts, steps, pairs) * np.sum(steps) / evidence.duration
    if agreement_p_value(shifts, pairs) > CERTAIN or rate < NEGLIGIBLE * evidence.rate.value:
        return None
    return Finding(
        "doubtful",
        f"All particles or sites drift the same way, which alone gives about {rate:.2g} k_B per "
        "time unit, and counts towards the rate and the p-value. If the stage moved under "
        "particles, use --remove_drift; if a grid's values rise or fall, subtract their trend; "
        "if an axis wraps round, give its period.",
    )
