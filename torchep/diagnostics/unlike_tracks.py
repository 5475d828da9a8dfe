"""Parts of the data that differ in the size of their steps, or in their current."""

import numpy as np

from torchep.diagnostics.evidence import Finding, MotionEvidence
from torchep.diagnostics.motion import track_and_phase
from torchep.stats.tolerances import TINY

# Steps whose variance differs by this share between tracks cost a tenth of the rate.
_LEAST_SPREAD = 0.3
# The runs' length in frames that gives a variance to a quarter, and how many must be compared.
_LEAST_FRAMES, _LEAST_RUNS = 30, 10
# The resolution of a steady current is 2 / T. Camera noise raises it a few times, but not so many.
_MOST_SCATTER = 20


def check(evidence: MotionEvidence) -> Finding | None:
    if evidence.simultaneous:
        return None
    data, rate = evidence.data, evidence.rate
    scatter = rate.resolution * data.steps * data.time_step / 2
    if _steps_differ(evidence):
        sign = "the size of the steps"
    elif scatter > _MOST_SCATTER and rate.value < 2 * rate.stderr and not evidence.motion.distorted:
        sign = "the current"
    else:
        return None
    return Finding(
        "lower_bound",
        f"The data does not look like copies of one system: {sign} differs between its parts "
        "far more than chance allows. One field cannot serve them all, so the rate and its "
        "upper limit may be far too low. Estimate each track, or each kind of track, apart.",
    )


def _steps_differ(evidence: MotionEvidence) -> bool:
    """Compare the log variance of the steps between tracks with that between runs of one track."""
    sample = evidence.motion.single
    lengths = sample.runs.lengths
    cuts = np.cumsum(lengths) - lengths
    track, long = track_and_phase(evidence.data, sample.runs)[0][cuts], lengths > _LEAST_FRAMES
    usable = long & (np.bincount(track, long)[track] > 1)
    owner = np.unique(track[usable], return_inverse=True)[1]
    runs = np.bincount(owner)
    if len(runs) < 2 or len(owner) - len(runs) < _LEAST_RUNS:
        return False
    squares = (np.add.reduceat(sample.steps**2, cuts, 1) / (lengths - 1))[:, usable]
    sizes = np.log(squares + 1e-3 * squares.mean(1, keepdims=True) + TINY)
    means = np.array([np.bincount(owner, row) for row in sizes]) / runs
    within = np.square(sizes - means[:, owner]).sum(1) / (len(owner) - len(runs))
    between = means.var(1) - within * np.mean(1 / runs)
    return bool((between > np.maximum(_LEAST_SPREAD**2, 3 * within)).any())
