"""Frames so far apart that a second jump may fall between two of them."""

import numpy as np

from torchep.diagnostics.evidence import Finding, StateEvidence

# The interval allows for a loss up to this share of the rate. The share of the visits that last a
# single frame stands in where the frames are too coarse for the loss to be worked out.
_MOST_MISSED = 0.1


def check(evidence: StateEvidence) -> Finding | None:
    visits = evidence.visits
    if evidence.data.waits is not None:
        return None
    # Take each step that follows a jump or, in tracks too short for that, every step.
    followed = (visits.dwell > 0) & ~visits.begins
    left = (visits.dwell == 1) & (visits.remaining > 0)
    brief = float(np.mean(left[followed] if followed.any() else left[visits.dwell > 0]))
    # If no state ever lasts two frames, the frames are a list of the jumps themselves.
    if max(brief, evidence.missed) <= _MOST_MISSED or brief == 1:
        return None
    return Finding(
        "lower_bound",
        f"{brief:.0%} of the visits last a single frame, so briefer ones are likely to be missed. "
        "The figure is the rate of the frames as they are. That is the whole rate if the system "
        "moves once a frame, and too low if it moves in continuous time. Record faster, or pass "
        "the jumps as a table of events.",
    )
