"""The rate does not survive dropping frames, although the signal itself is slow."""

from torchep.diagnostics.evidence import Evidence, Finding

_INSTRUMENT = (
    "A low-pass filter, a delay between channels or a rolling shutter does this, even at "
    "equilibrium. Compare with a passive sample that is recorded alike, or record faster."
)


def check(evidence: Evidence) -> Finding | None:
    if not evidence.thinned:
        return None
    rates = (f"one in {2**n} gives {rate.value:.3g}" for n, rate in enumerate(evidence.thinned, 1))
    seen = f"All frames give {evidence.rate.value:.3g}, but {', and '.join(rates)}."
    if evidence.rate.ci95[0] > 0 or evidence.thinned[-1].value > evidence.rate.value:
        effect = "The interval was widened to allow for that."
        return Finding("estimate", f"{seen} {effect} {_INSTRUMENT}")
    effect = "So the irreversibility lives within a frame or two of a much slower signal."
    return Finding("doubtful", f"{seen} {effect} {_INSTRUMENT}")
