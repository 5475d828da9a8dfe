"""Noise is a large part of the spread of the positions, even after averaging."""

import numpy as np

from torchep.diagnostics.evidence import FieldEvidence, Finding

# Noise with this share of the variance halves the rate of a current that turns once in the spread.
_MOST_SHARE = 0.2


def check(evidence: FieldEvidence) -> Finding | None:
    _, c1, c2, _ = evidence.motion.averaged.whitened
    share = np.linalg.eigvalsh(c2 - c1)[-1]
    if share <= _MOST_SHARE or not evidence.motion.noise.any():
        return None
    return Finding(
        "lower_bound",
        f"Localisation noise makes up about {share:.0%} of the spread of the positions in one "
        "direction. It hides fine currents, so the corrected rate may be too low. Localise more "
        "precisely, or record faster so that frames can be averaged.",
    )
