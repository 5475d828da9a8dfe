"""Steps two frames apart are correlated, as by inertia or a filter.

A correlation c that is left after averaging changes the extrapolated diffusion by about 5c.
"""

from torchep.data.averaging import MOST_CURVATURE
from torchep.diagnostics.evidence import FieldEvidence, Finding
from torchep.diagnostics.motion import SMOOTH

# By now the diffusion is off by most of its value.
FATAL = 0.15
NOT_DIFFUSIVE = "the motion is smooth, as with inertia or a filter, and not diffusive"


def check(evidence: FieldEvidence) -> Finding | None:
    left, stride = evidence.smoothness(averaged=True), evidence.scales.averaging.stride
    seen = f"steps two frames apart have a correlation of {evidence.motion.single.persistence:.2f}"
    if left > FATAL:
        return Finding(
            "none",
            f"The motion is smooth, not diffusive: {seen}. Inertia, filtering or interpolation "
            "does this, as does a drive of several k_B per frame. No correction can be trusted, so "
            "no rate is given. Use unfiltered positions; for inertia, keep frames further apart "
            "than the velocity's memory; for a strong drive, record faster.",
            NOT_DIFFUSIVE,
        )
    if evidence.smoothness(averaged=False) <= SMOOTH:
        return None
    cause = f"The motion is partly smooth: {seen}, as inertia or filtering makes them."
    remedy = "Use unfiltered positions if you have them."
    if left > MOST_CURVATURE:
        effect = "The correction covers one exposure only, so the rate may be too high."
        return Finding("doubtful", f"{cause} {effect} {remedy}", NOT_DIFFUSIVE)
    return Finding(
        "lower_bound",
        f"{cause} Frames were averaged in groups of {stride} to get past it, so faster dissipation "
        f"is not counted. {remedy}",
    )
