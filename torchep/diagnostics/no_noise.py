"""Some coordinates move smoothly while the others diffuse."""

import numpy as np

from torchep.diagnostics.evidence import FieldEvidence, Finding
from torchep.diagnostics.smooth_motion import FATAL, NOT_DIFFUSIVE


def check(evidence: FieldEvidence) -> Finding | None:
    c0, _, c2, _ = (np.diagonal(product) for product in evidence.motion.single.products)
    # Most of such a coordinate's step is still there two frames later.
    noiseless = c2 > (1 + evidence.motion.chance) / 2 * c0
    # A current explains less than that, and a motor's speed is no excuse for having no noise.
    smooth = evidence.smoothness(averaged=True) > FATAL or evidence.travelling
    if not smooth or noiseless.all() or not noiseless.any():
        return None
    return Finding(
        "none",
        f"Coordinate {evidence.named(noiseless)} moves with almost no noise, as a stage, a trap, "
        "a clock or a filtered signal does. That reads as unlimited dissipation, so no rate is "
        "given. Give it unfiltered, leave it out (--columns), or pass positions relative to it.",
        NOT_DIFFUSIVE,
    )
