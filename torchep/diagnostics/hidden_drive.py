"""The particles or sites are driven by something that the recording does not hold.

At equilibrium, the steps of any overdamped coordinate are never positively correlated, at any lag.
A rate σ for each unit correlates those over a time τ by at most about στ/2, so a larger correlation
shows a rate that the field has missed. So do currents that differ between units and last.
"""

from torchep.data.sample import SAMPLE_FRAMES
from torchep.diagnostics.evidence import Finding, UnitEvidence
from torchep.diagnostics.motion import StepSample
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import CERTAIN, MATERIAL, SIGMAS


def check(evidence: UnitEvidence) -> Finding | None:
    signs = {
        "their displacement grows faster than by diffusion, as a swimmer's does": _persistent,
        "some of them carry lasting currents that the others lack, as species do": _unlike,
    }
    for sign, missed in signs.items():
        if (rate := missed(evidence)) > MATERIAL * evidence.rate.ci95[1]:
            return Finding(
                "lower_bound",
                f"The units have a hidden drive: {sign}. That points to a further {rate:.2g} k_B "
                "per time unit or more, which a field of the positions alone cannot see. Record "
                "what drives them too, or label the species.",
            )
    return None


def _persistent(evidence: UnitEvidence) -> float:
    """Return the rate that correlated steps show beyond the interval, as the stride grows."""
    data, stride, most = evidence.data, evidence.scales.averaging.stride, 0.0
    while 8 * (stride := 4 * stride) < data.typical_length():
        steps = StepSample(data, evidence.scales.directions, SAMPLE_FRAMES, stride)
        shown = 2 * (steps.persistence - SIGMAS / 2 / steps.counts[2] ** 0.5) / stride
        most = max(most, shown * evidence.count / data.time_step - evidence.rate.ci95[1])
    return most


def _unlike(evidence: UnitEvidence) -> float:
    """Return the rate that weights of its own for each unit would add."""
    # A unit's surroundings last for a while too, so only blocks that lie far apart are compared.
    steps, pairs = evidence.steps, evidence.blocks.far_pairs
    each = [
        2 * agreement(own, steps / evidence.count, pairs) / own.shape[1]
        for own in evidence.own_currents
        if agreement_p_value(own, pairs) < CERTAIN
    ]
    return max(each, default=0.0) * steps.sum() / evidence.duration
