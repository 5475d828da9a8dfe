"""Each frame is unrelated to the one before it, as if the rows had been shuffled."""

import numpy as np

from torchep.data.scales import LEAST_MEMORY
from torchep.diagnostics.evidence import Evidence, Finding, MotionEvidence, StateEvidence


def check(evidence: Evidence) -> Finding | None:
    if isinstance(evidence, MotionEvidence) and not evidence.scales.angles:
        sample = evidence.motion.single
        change, chance = sample.products[0].diagonal(), 2 * sample.x.var(1)
    elif isinstance(evidence, StateEvidence) and evidence.data.waits is None:
        shares = np.bincount(evidence.visits.state, evidence.visits.dwell)
        change = evidence.jumps.sum() / shares.sum()
        chance = 1 - np.square(shares / shares.sum()).sum()
        # A list of jumps never repeats a state, and a cycle may move on in every frame.
        if evidence.detected:
            return None
    else:
        return None
    if np.any(np.abs(change - chance) > 2 * LEAST_MEMORY * chance):
        return None
    return Finding(
        "doubtful",
        "Successive frames are all but unrelated, in every coordinate. Either the rows are not in "
        "the order of time, or they mix several tracks, or the frames are far too far apart. "
        "Check which columns were read as the time and the track.",
    )
