"""The witness contradicts the method's rate, or the method has no steady state to work on."""

import numpy as np

from torchep.diagnostics.evidence import Evidence, FieldEvidence, Finding, MotionEvidence
from torchep.stats.tolerances import TINY

# The witness may lose this factor beyond what the camera explains, to its coarse choice of lags. A
# figure that is more than the second factor above it rests too much on its corrections.
_SLACK, _MOST_EXPLAINED = 1.5, 3


def check(evidence: Evidence) -> Finding | None:
    rate, witness = evidence.rate, evidence.witness
    if witness.value is None or witness.ci95 is None:
        return None
    # A figure that thinning or jumps have shaken gets no benefit of the doubt from its interval.
    jumps = isinstance(evidence, FieldEvidence) and evidence.jumps
    low, high = (rate.value, rate.value) if evidence.thinned or jumps else rate.ci95
    figure = f"The method's own figure, {rate.value:.3g},"
    if isinstance(evidence, MotionEvidence) and evidence.travelling:
        cause = "assumes a steady spread of positions, which a motor does not have."
    elif witness.value > high and witness.ci95[0] > rate.value:
        cause = (
            f"is refuted: pairs of raw frames prove at least {witness.ci95[0]:.3g}. The motion is "
            "not what the method assumes, as with jumps, counts or hops between narrow wells."
        )
    elif isinstance(evidence, FieldEvidence) and low > _explained(evidence) * witness.ci95[1]:
        cause = (
            f"rests on its corrections: pairs of raw frames show only {witness.value:.3g}, and "
            "the camera's effects do not explain the gap. Rattling in a well can pass for noise."
        )
    else:
        return None
    return Finding("doubtful", f"{figure} {cause} Record faster to measure the rate itself.")


def _explained(evidence: FieldEvidence) -> float:
    """Return the factor by which a right rate may exceed the witness.

    At the lag k, noise that is worth c steps leaves the share k / (k + c) of the rate, an exposure
    k / (k + 1), and relaxation by γ a frame about e^(−3γk/2). A field's noise costs S / (S + O).
    """
    if evidence.jumps:
        return 1.0
    # A witness that found no lag to use says nothing against a diffusion.
    if not evidence.proven:
        return np.inf
    motion, rate, lags = evidence.motion, evidence.rate, 2.0 ** np.arange(9)
    noise, steps = 2 * motion.noise**2, motion.single.products[0].diagonal()
    offset = np.max(noise / np.maximum(steps - noise, TINY)) + motion.blurred.any()
    # The extrapolation's error is about a quarter of the field's own decay.
    decay = max(motion.relaxation, 4 * rate.systematic)
    kept = np.max(lags / (lags + offset) * np.exp(-1.5 * decay * lags))
    noisy_field = 1 + rate.overfit / max(rate.value, TINY)
    return min(_SLACK / max(kept, TINY), _MOST_EXPLAINED) * noisy_field
