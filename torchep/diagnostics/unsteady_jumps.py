"""Jumps that come in a few bursts, or tracks that begin in some states and end in others."""

import numpy as np

from torchep.diagnostics.evidence import Finding, StateEvidence
from torchep.stats.tolerances import SIGMAS

# The folds learn from each other, so the jumps must fill more than the share of one of five.
_LEAST_ACTIVE = 0.25


def check(evidence: StateEvidence) -> Finding | None:
    return _bursts(evidence) or _relaxation(evidence)


def _bursts(evidence: StateEvidence) -> Finding | None:
    # If a share of the blocks holds all the jumps, evenly, this ratio is that share.
    counts = evidence.block_jumps.astype(np.float64)
    if (active := counts.mean() ** 2 / np.square(counts).mean()) >= _LEAST_ACTIVE:
        return None
    return Finding(
        "doubtful",
        f"This does not look like a steady state: the jumps crowd into about {active:.0%} of the "
        "recording, so its parts say little about each other. Analyse the active stretches alone, "
        "or record many more of them.",
    )


def _relaxation(evidence: StateEvidence) -> Finding | None:
    visits, labels = evidence.visits, evidence.data.labels
    first, last = visits.state[visits.begins], visits.state[visits.remaining == 0]
    starts, ends = (np.bincount(end[first != last], minlength=len(labels)) for end in (first, last))
    gain = (ends - starts) / np.sqrt(np.maximum(ends + starts, 1))
    if np.abs(gain).max() < SIGMAS:
        return None
    # Relaxing gives each track about the log ratio of the two distributions, once.
    entropy = (ends - starts) @ np.log((ends + 0.5) / (starts + 0.5))
    if entropy < evidence.rate.stderr * visits.duration * evidence.data.time_step:
        return None
    return Finding(
        "doubtful",
        f"This does not look like a steady state: tracks tend to begin in "
        f"{labels[gain.argmin()]!r} and to end in {labels[gain.argmax()]!r}. That alone looks "
        "irreversible, and it is part of the figure. Leave out each track's start, and any state "
        "that ends a track, such as a bleached one.",
    )
