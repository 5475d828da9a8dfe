"""The largest steps hold far more of the summed squares than diffusion's would."""

import numpy as np

from torchep.diagnostics.evidence import Finding, MotionEvidence

# Shares of the steps, and how much of the summed squares they may hold. Gaussian steps hold 0.05,
# 0.14 and 0.33.
_SHARES = {0.005: 0.5, 0.02: 0.6, 0.06: 0.8}
# Positions in whole pixels make most steps zero and the rest alike. A jump is this much longer.
_LEAST_JUMP = 5


def check(evidence: MotionEvidence) -> Finding | None:
    squares = evidence.motion.single.steps**2
    counts = [max(int(share * evidence.motion.single.counts[0]), 1) for share in _SHARES]
    largest = np.sort(np.partition(squares, -max(counts), axis=1)[:, -max(counts) :])[:, ::-1]
    held = largest.cumsum(1)[:, np.subtract(counts, 1)]
    jumps = (held > np.outer(squares.sum(1), list(_SHARES.values()))).any(1)
    jumps &= largest[:, 0] > _LEAST_JUMP**2 * squares.min(1, where=squares > 0, initial=np.inf)
    if not jumps.any():
        return None
    return Finding(
        "lower_bound",
        f"A few huge steps in {evidence.named(jumps)} outweigh all the others, as tracking errors "
        "or the wrap of an angle do. They inflate the noise, so the rate may be far too low. Mark "
        "those frames as missing (NaN, or --min_likelihood), or give the angle's period.",
    )
