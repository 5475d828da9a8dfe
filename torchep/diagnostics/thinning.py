"""The rate does not survive dropping every second frame, although the signal itself is slow."""

from torchep.diagnostics.evidence import Evidence, Finding

_INSTRUMENT = (
    "A low-pass filter, a delay between channels or a rolling shutter does this, even at "
    "equilibrium. Compare with a passive sample that is recorded alike, or record faster."
)


def check(evidence: Evidence) -> Finding | None:
    if (thinned := evidence.thinned) is None:
        return None
    seen = f"Every second frame gives {thinned.value:.3g}, and all give {evidence.rate.value:.3g}."
    if evidence.rate.ci95[0] > 0 or thinned.value > evidence.rate.value:
        effect = "The interval was widened to allow for that."
        return Finding("estimate", f"{seen} {effect} {_INSTRUMENT}")
    effect = "So the irreversibility lives within a frame or two of a much slower signal."
    return Finding("doubtful", f"{seen} {effect} {_INSTRUMENT}")
