"""The flux and the affinity of each pair of states."""

import numpy as np

from torchep.data.states import States
from torchep.data.visits import Visits
from torchep.methods.discrete.chain import PSEUDO_COUNT, affinity
from torchep.results import Measured, Pair


def pairs_of(data: States, parts: list[Visits]) -> tuple[Pair, ...]:
    """Describe each pair of states from all the data, along its flux, the most dissipative first.

    The errors come from leaving out one block at a time, as in ``stats.jackknife``.
    """
    counts = np.array([part.jumps(len(data.labels)) for part in parts])
    time = np.array([part.duration for part in parts]) * data.time_step
    total = counts.sum(0)
    i, j = np.nonzero((total > total.T) | (np.triu(total == total.T) & (total > 0)))
    forward, backward = total[i, j], total[j, i]
    flux, force = (forward - backward) / time.sum(), affinity(forward, backward)
    ahead, back = forward - counts[:, i, j], backward - counts[:, j, i]
    flux_error, force_error = (
        np.sqrt((len(parts) - 1) * left_out.var(0))
        for left_out in ((ahead - back) / (time.sum() - time)[:, None], affinity(ahead, back))
    )
    force_error = np.where(backward > 0, force_error, np.hypot(force_error, PSEUDO_COUNT**-0.5))
    return tuple(
        Pair(
            data.labels[i[k]],
            data.labels[j[k]],
            int(forward[k]),
            int(backward[k]),
            Measured(float(flux[k]), float(flux_error[k])),
            Measured(float(force[k]), float(force_error[k])),
        )
        for k in np.argsort(-flux * force, kind="stable")
    )
