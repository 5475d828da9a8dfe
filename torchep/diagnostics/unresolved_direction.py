"""Combinations of the coordinates that are white noise."""

from torchep.diagnostics.coarse_sampling import COARSE
from torchep.diagnostics.evidence import FieldEvidence, Finding


def check(evidence: FieldEvidence) -> Finding | None:
    if evidence.simultaneous or not (count := evidence.scales.unresolved):
        return None
    return Finding(
        "lower_bound",
        f"In {count} combination(s) of the coordinates each frame forgets the last, so they were "
        "left out. That is harmless if it is the noise of a redundant column. If it is fast "
        "motion, the sampling is too coarse and the rate is only a lower bound: record faster.",
        COARSE,
    )
