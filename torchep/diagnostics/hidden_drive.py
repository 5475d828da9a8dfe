"""The particles or sites are driven by something that the recording does not hold.

At equilibrium, the steps of any overdamped coordinate are never positively correlated, at any lag.
A rate σ for each unit correlates those over a time τ by at most about στ/2, so a larger correlation
shows a rate that the field has missed. So do currents that differ between units and last.

With headings, the swimming along them is first taken out of the steps, and its rate out of σ.
"""

from dataclasses import replace

import numpy as np

from torchep.data.layouts import Particles
from torchep.data.neighbours import nearest_image
from torchep.data.sample import SAMPLE_FRAMES
from torchep.data.trajectories import Trajectories, read_rows
from torchep.devices import to_host
from torchep.diagnostics.evidence import Finding, UnitEvidence
from torchep.diagnostics.motion import StepSample
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import CERTAIN, MATERIAL, SIGMAS


def check(evidence: UnitEvidence) -> Finding | None:
    data, remedy = evidence.blocks.data, "Record what drives them too, or label the species."
    oriented = isinstance(data, Particles) and data.oriented
    if oriented:
        remedy = (
            f"Check that each heading belongs to its particle and points to its front. {remedy}"
        )
    elif isinstance(data, Particles):
        remedy = f"If they swim, give their headings (--headings, or headings= of read). {remedy}"
    signs = {
        "their displacement grows faster than by diffusion, as a swimmer's does": _persistent,
        "some of them carry lasting currents that the others lack, as species do": _unlike,
    }
    for sign, missed in signs.items():
        if (rate := missed(evidence)) > MATERIAL * evidence.rate.ci95[1]:
            return Finding(
                "lower_bound",
                f"The units have a hidden drive: {sign}. That points to a further {rate:.2g} k_B "
                f"per time unit or more, which a field of these coordinates cannot see. {remedy}",
            )
    if oriented and evidence.detected and len(evidence.data.names) < len(data.names):
        return Finding(
            "lower_bound",
            "The headings do not diffuse, but stand still or jump, as in a tumble. The swimming is "
            "counted, but whatever turns the particles may dissipate more than their steps show.",
        )
    return None


def _persistent(evidence: UnitEvidence) -> float:
    """Return the rate that correlated steps show beyond the interval, as the stride grows."""
    data, stride, most = evidence.data, evidence.scales.averaging.stride, 0.0
    rate, frames = evidence.rate.ci95[1], evidence.blocks.data
    if oriented := isinstance(frames, Particles) and frames.oriented and data.names == frames.names:
        data, swimming = _without_swimming(data)
        rate = max(evidence.rate.value - swimming * evidence.count / data.time_step, 0.0)
    while 8 * (stride := 4 * stride) < data.typical_length():
        steps = StepSample(data, evidence.scales.directions, SAMPLE_FRAMES, stride)
        shown = 2 * (steps.persistence - SIGMAS / 2 / steps.counts[2] ** 0.5) / stride
        if oriented:
            # What is left of the swimming shows along both axes, and their rates add.
            c0, _, c2, _ = (product[:2, :2] for product in steps.products)
            both = np.trace(np.linalg.pinv(c0) @ c2) - SIGMAS * (2 / steps.counts[2]) ** 0.5
            shown = max(shown, 2 * both / stride)
        most = max(most, shown * evidence.count / data.time_step - rate)
    return most


def _without_swimming(tracks: Trajectories) -> tuple[Trajectories, float]:
    """Return (x, y, θ) ``tracks`` less the mean step for each heading, and that step's entropy."""
    x = to_host(read_rows(tracks.frames, 0, tracks.frames.shape[0]))
    box = np.array([length or 0.0 for length in tracks.period[:2]])
    steps = nearest_image(np.diff(x[:, :2], axis=0), box)
    e = np.column_stack([np.cos(x[:, 2]), np.sin(x[:, 2])])
    real = np.isfinite(steps[:, 0])
    real[tracks.stops[tracks.stops < len(x)] - 1] = False
    e, steps = (np.where(real[:, None], values, 0) for values in ((e[1:] + e[:-1]) / 2, steps))
    mean = e @ np.linalg.lstsq(e, steps)[0]
    rest = steps - mean
    # A camera moves variance between neighbouring steps, and leaves this sum as it is.
    noise = np.linalg.pinv(rest.T @ rest + rest[1:].T @ rest[:-1] + rest[:-1].T @ rest[1:])
    swum = np.pad(mean.cumsum(0), [(1, 0), (0, 1)])
    return replace(tracks, frames=x - swum), 2 * float(np.trace(noise @ mean.T @ mean))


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
