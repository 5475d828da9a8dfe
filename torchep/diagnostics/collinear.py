"""Coordinates that are constant, or that follow from the others, in all of the data."""

from torchep.diagnostics.evidence import Finding, MotionEvidence


def check(evidence: MotionEvidence) -> Finding | None:
    if evidence.simultaneous or not (count := evidence.scales.collinear):
        return None
    return Finding(
        "estimate",
        f"{count} of the coordinates are constant or follow from the others. They add nothing and "
        "were left out; the rate is not affected.",
    )
