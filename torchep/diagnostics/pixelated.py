"""Positions that are rounded more coarsely than averaging frames can mend."""

from torchep.data.averaging import MOST_RELAXATION, MOST_UNMOVED
from torchep.diagnostics.evidence import FieldEvidence, Finding

# A reading repeats this often when a step is half of a pixel, and this often when it is four.
_STUCK, _ROUNDED = 0.6, 0.1


def check(evidence: FieldEvidence) -> Finding | None:
    averaging = evidence.scales.averaging
    remedy = "Save positions with more digits, or locate them to a fraction of a pixel."
    if averaging.unmoved > _STUCK:
        return Finding(
            "none",
            f"A coordinate reads exactly the same in {averaging.unmoved:.0%} of the steps, even "
            "after frames are averaged: it is rounded too coarsely, or stuck. Its steps do not "
            f"show the motion, so no rate is given. {remedy}",
            "the positions are rounded too coarsely to show diffusion",
        )
    strained = averaging.stride > 1 and evidence.motion.averaged.relaxation > MOST_RELAXATION
    if averaging.unmoved <= (_ROUNDED if strained else MOST_UNMOVED):
        return None
    return Finding(
        "lower_bound",
        "Positions are rounded to more than the size of a step, or stuck for a while, and "
        f"averaging frames cannot fully mend that. The rate may be low. {remedy}",
    )
