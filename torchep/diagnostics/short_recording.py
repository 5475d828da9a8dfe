"""Too few independent stretches of the slowest motion. Each track counts at least once."""

import numpy as np

from torchep.diagnostics.evidence import Finding, MotionEvidence

# The error bar rests on 15 independent groups, each of at least two relaxation times.
_LEAST_RELAXATIONS = 30


def check(evidence: MotionEvidence) -> Finding | None:
    # Without a current, the error of many units is all thermal noise, which has no memory.
    if not evidence.steady or (evidence.simultaneous and not evidence.rate.ci95[0]):
        return None
    if evidence.travelling:
        return None
    data = evidence.blocks.data
    durations = np.bincount(data.track, data.lengths - 1) * data.time_step
    relaxations = np.maximum(durations[durations > 0] / evidence.memory, 1).sum()
    if relaxations >= _LEAST_RELAXATIONS:
        return None
    return Finding(
        "doubtful",
        f"The data spans only about {relaxations:.1f} relaxation times of its slowest motion, "
        "which may not be confined at all. Too little data covers the steady state for the "
        f"error bars to be sure. Record at least {2 * _LEAST_RELAXATIONS / relaxations:.0f} "
        "times as long, or add tracks.",
    )
