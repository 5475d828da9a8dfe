"""The noise depends on position, while the rate over time takes it to depend on time alone."""

import numpy as np

from torchep.diagnostics.evidence import DrivenEvidence, Finding
from torchep.stats.tolerances import MOST_SYSTEMATIC


def check(evidence: DrivenEvidence) -> Finding | None:
    if not evidence.detected or (error := np.sqrt(evidence.variation)) <= MOST_SYSTEMATIC:
        return None
    return Finding(
        "doubtful",
        f"The size of the steps depends on position: the diffusion varies by about {error:.0%}. "
        "The rate over time uses its mean at each time, and may be off by that much either way. "
        "If you can, change to coordinates in which the noise is uniform.",
    )
