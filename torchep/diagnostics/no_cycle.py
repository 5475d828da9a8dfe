"""What is observed holds no loop, so no steady current can run in it."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchep.diagnostics.evidence import Evidence, FieldEvidence, Finding, StateEvidence


def check(evidence: Evidence) -> Finding | None:
    if isinstance(evidence, FieldEvidence) and evidence.steady and not evidence.simultaneous:
        if evidence.scales.straight != 1 or evidence.scales.angles or evidence.velocity:
            return None
        return Finding(
            "lower_bound",
            "One coordinate that does not wrap round holds no cycle, so in a steady state it has "
            "no current, however strongly the system is driven. Record a second coordinate.",
        )
    if not isinstance(evidence, StateEvidence):
        return None
    linked = (evidence.jumps + evidence.jumps.T) > 0
    if np.count_nonzero(linked) // 2 > len(linked) - connected_components(linked)[0]:
        return None
    return Finding(
        "lower_bound",
        "The observed states form no cycle, so in a steady state every flux between them is zero, "
        "however strongly the system is driven. Only their memory can show a rate. Resolve at "
        "least three states of a cycle.",
    )
