"""The particles or sites are driven by something that the recording does not hold.

At equilibrium, the steps of any overdamped coordinate are never positively correlated, at any lag.
A rate σ for each unit correlates those over a time τ by at most about στ/2, so a larger correlation
shows a rate that the field has missed. So do currents that differ between units and last.

With headings, the swimming along them is first taken out of the steps, and its rate out of σ.
A heading that is late, early or noisy leaves a rest that is too brief to show in that way. But the
rest then points along the headings of other frames, which is a far stronger sign.
"""

from dataclasses import replace

import numpy as np

from torchep.data.layouts import Particles
from torchep.data.neighbours import nearest_image
from torchep.data.sample import SAMPLE_FRAMES
from torchep.data.trajectories import Trajectories, counting, read_rows
from torchep.devices import to_host
from torchep.diagnostics.evidence import Finding, UnitEvidence
from torchep.diagnostics.motion import StepSample
from torchep.stats.jackknife import mean_rate
from torchep.stats.significance import agreement, agreement_p_value
from torchep.stats.tolerances import CERTAIN, MATERIAL, SIGMAS

# Other frames are compared until the heading has lost this share of its memory, by any turning.
_FORGOTTEN = 0.5
# The error of that comparison comes from so many stretches of the tracks.
_STRETCHES = 128


def check(evidence: UnitEvidence) -> Finding | None:
    data, remedy = evidence.blocks.data, "Record what drives them too, or label the species."
    oriented = isinstance(data, Particles) and data.oriented
    if oriented:
        remedy = (
            "Check that each heading belongs to its particle and its frame, points to its front, "
            f"and is precise and unfiltered. {remedy}"
        )
    elif isinstance(data, Particles):
        remedy = f"If they swim, give their headings (--headings, or headings= of read). {remedy}"
    signs = {
        "their steps follow other frames' headings, as if those were late, early or noisy": _astray,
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


def _has_headings(evidence: UnitEvidence) -> bool:
    """Whether the units' tracks are (x, y, θ). They lack a heading that does not diffuse."""
    data = evidence.blocks.data
    return isinstance(data, Particles) and data.oriented and evidence.data.names == data.names


def _persistent(evidence: UnitEvidence) -> float:
    """Return the rate that correlated steps show beyond the interval, as the stride grows."""
    data, stride, most = evidence.data, evidence.scales.averaging.stride, 0.0
    rate = evidence.rate.ci95[1]
    if oriented := _has_headings(evidence):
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


def _astray(evidence: UnitEvidence) -> float:
    """Return the rate of the swimming that only earlier or later headings show.

    Let m(t) be the mean step for the heading at t, and r(t) the rest of the step. A true heading
    turns at random, so ⟨r(t) · m(t + k)⟩ is zero for k > 0. For k < 0 it is negative, because
    obstacles push against the way that a particle came. If the recorded heading is off by the
    angle ε, it rises at some k to about ⟨ε²⟩ ⟨m²⟩, and ⟨ε²⟩ is the share of the rate that is lost.
    """
    if not (evidence.detected and _has_headings(evidence)):
        return 0.0
    tracks, data = evidence.data, evidence.blocks.data
    assert isinstance(data, Particles)
    runs = tracks.sample(tracks.steps, tracks.steps, evidence.scales.averaging.stride)
    x, after, before = to_host(runs.x), runs.remaining, counting(runs.lengths)
    e, t = np.exp(1j * x[:, 2]), np.flatnonzero(after)
    middle, steps = (e[t] + e[t + 1]) / 2, x[t + 1, :2] - x[t, :2]
    # A flow moves a particle too, and so does its turning, if it is tracked off its centre.
    causes = np.column_stack([middle, e[t + 1] - e[t]]).view(float)
    causes = np.column_stack([causes, np.ones(len(t))])
    weights = np.linalg.lstsq(causes, steps)[0]
    # The rest in the headings' own axes, which may be turned or mirrored, and in units of m.
    rest = (steps - causes @ weights) @ weights[:2].T @ [1, 1j]
    rest /= np.square(causes[:, :2] @ weights[:2]).sum(1).mean()
    if len(set(data.species)) > 1:
        # Species differ in speed, so each track's own is taken out.
        starts, counts = np.flatnonzero(before[t] == 0), runs.lengths[runs.lengths > 1] - 1
        own, norm = np.add.reduceat([rest * middle.conj(), np.abs(middle) ** 2], starts, 1)
        rest -= np.repeat(own / norm, counts) * middle
    stretch, most, lag, memory = np.arange(len(t)) * _STRETCHES // len(t), 0.0, 1, []
    while (later := after[t] > lag).sum() > _STRETCHES:
        for kept, offset in ((later, lag + 1), (before[t] >= lag, -lag)):
            along = (rest[kept] * e[t[kept] + offset].conj()).real
            share, error = mean_rate(*(np.bincount(stretch[kept], w) for w in (along, None)))
            most = max(most, share * (share > SIGMAS * error))
        memory.append((e[t[later] + lag + 1] * e[t[later]].conj()).real.mean())
        if memory[-1] < (1 - _FORGOTTEN) * memory[0]:
            break
        lag += (lag + 2) // 3
    if not most:
        return 0.0
    return most * _without_swimming(tracks)[1] * evidence.count / tracks.time_step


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
