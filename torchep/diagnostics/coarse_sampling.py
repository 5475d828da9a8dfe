"""The system relaxes, turns or dissipates too much in one frame."""

import numpy as np

from torchep.diagnostics.evidence import FieldEvidence, Finding
from torchep.stats.tolerances import MOST_SYSTEMATIC

# The share of its memory that the fastest motion may lose in a frame: before the correction is in
# doubt, before it is worthless, and before a rate that lacks the correction is.
_DOUBTFUL, _FORGOTTEN, _FORGOTTEN_UNCORRECTED = 0.35, 0.85, 0.5
# The k_B in one step that spoil an uncorrected rate. A corrected one has the witness to answer to.
_MOST_ENTROPY = 0.1
# A step that passes half of a period is taken the wrong way round. This is three deviations.
_STEPS_PER_PERIOD = 6
COARSE = "the frames are too far apart, or too noisy, to show diffusion"


def check(evidence: FieldEvidence) -> Finding | None:
    data, rate, relaxation = evidence.data, evidence.rate, evidence.motion.relaxation
    corrected = evidence.order == 2
    if not corrected and evidence.per_step(rate.ci95[0]) > _MOST_ENTROPY:
        return Finding(
            "none",
            "One step dissipates a good part of k_B or more, and the data does not allow a "
            "correction for such coarse sampling, so no rate is given. Record ten times as fast.",
            COARSE,
        )
    if relaxation > (_FORGOTTEN if corrected else _FORGOTTEN_UNCORRECTED):
        return Finding(
            "none",
            "Each frame has largely forgotten the last: the sampling is too coarse, or the signal "
            "is all noise. The motion between frames is not seen, so no rate is given. Record at "
            "least ten times as fast, or measure more precisely.",
            COARSE,
        )
    steps = np.sqrt(np.diagonal(evidence.motion.single.products[0]))
    periods = np.array([period or np.inf for period in data.period])
    signs = {
        f"the fastest motion loses {relaxation:.0%} of its memory in one frame": relaxation
        > _DOUBTFUL,
        "an angle moves by a large part of its period in one frame": (
            _STEPS_PER_PERIOD * steps > periods
        ).any(),
        f"the extrapolation to zero lag is uncertain by {rate.systematic:.0%}": evidence.detected
        and rate.systematic > MOST_SYSTEMATIC,
    }
    if not any(signs.values()):
        return None
    return Finding(
        "doubtful",
        f"The sampling is coarse: {'; '.join(sign for sign, seen in signs.items() if seen)}. "
        "The correction for it cannot be fully trusted, so the rate may lie outside its "
        "interval and the TUR ratios may not be bounds. Record several times as fast.",
    )
