"""The entropy of the jumps that fall between two frames.

Frames of a process in continuous time have the transition matrix P = exp(Q dt). A jump that is
undone within a frame is lost, and two in a row look like one, perhaps one backwards. The series of
the logarithm, Q dt = A − A²/2 + A³/3 with A = P − 1, gives the jumps that were really made.
"""

import numpy as np

from torchep.data.visits import Visits
from torchep.methods.discrete.chain import affinity


def missed_share(visits: Visits, jumps: np.ndarray) -> float:
    """Return the share of the Markov rate that the (states, states) counts of ``jumps`` miss."""
    frames = np.maximum(np.bincount(visits.state, visits.dwell, len(jumps)), 1)[:, None]
    # If no state ever lasts two frames, the frames are a list of the jumps themselves.
    if visits.dwell.sum() <= jumps.sum():
        return 0.0
    step = (jumps - np.diag(jumps.sum(1))) / frames
    square = step @ step
    made = np.maximum(frames * (step - square / 2 + square @ step / 3), 0)
    seen, whole = ((counts * affinity(counts, counts.T)).sum() for counts in (jumps, made))
    return float(1 - seen / whole) if whole > seen else 0.0
