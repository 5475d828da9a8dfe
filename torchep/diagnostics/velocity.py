"""A net velocity outside the angles, and whether it may be that of a motor.

Each block gives a net displacement. The squared mean velocity over its error, summed over whitened
directions, is a chi-square variable if there is no drift.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from torchep.data.blocks import Blocks
from torchep.data.sample import Sample
from torchep.data.scales import Scales
from torchep.data.splits import BLOCKS
from torchep.data.trajectories import Trajectories
from torchep.stats.delta import Sums
from torchep.stats.jackknife import mean_rate
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.tolerances import DOUBLE, STRICT, TINY


class Velocity(NamedTuple):
    """The (dim,) ``mean`` velocity, the ``rate`` that it alone gives, and a motor's coordinates."""

    mean: np.ndarray
    rate: float
    travelling: list[int]


def net_velocity(blocks: Blocks, scales: Scales) -> Velocity | None:
    """Return the velocity, if it is clearly not zero."""
    if (count := scales.straight) == 0:
        return None
    data, stride = blocks.data, scales.averaging.stride
    sums = blocks.shared(_shifts, stride)
    time = sums["steps"] * stride * data.time_step
    unit = scales.directions[:, :count] @ inverse_root(scales.step_covariance[:count, :count] / 2)
    velocity, error = np.array([mean_rate(column, time) for column in (sums["shifts"] @ unit).T]).T
    score = np.square(velocity / np.maximum(error, DOUBLE * np.abs(velocity) + TINY)).sum()
    if not special.chdtrc(count, score) < STRICT:
        return None
    mean, error = np.array([mean_rate(column, time) for column in sums["shifts"].T]).T
    moving = np.square(mean) > special.chdtri(1, STRICT) * np.square(error)
    moving[scales.angles] = False
    # Motors in one field of view have no reason to share a direction in its plane.
    carried = count > 1 and _seen_together(data)
    free = not carried and _wanders(data)[moving].all()
    return Velocity(mean, float(velocity @ velocity), np.flatnonzero(moving & free).tolist())


def _shifts(blocks: Blocks, stride: int) -> Sums:
    return blocks.sums(
        lambda batch: {
            "steps": batch.weights(1, 1).sum((1, 2)),
            "shifts": (batch.x.diff(dim=-1) * batch.weights(1, 1)).sum(-1),
        },
        stride,
        0,
    )


def _seen_together(data: Trajectories) -> bool:
    """Whether a file's tracks overlap in time. An array's all start at zero, which says nothing."""
    span = (data.first_frame + data.lengths).max() - data.first_frame.min()
    return bool(data.source.get("files") or data.first_frame.any()) and data.steps > 2 * span


def _wanders(data: Trajectories) -> np.ndarray:
    """Mark the coordinates that stray ever further from their mean path, as a motor does.

    Over four times the lag, their variance grows fourfold. That of a trapped particle on a moving
    stage does not grow at all, and that of a stage whose speed changes grows sixteenfold.
    """
    sample = Sample(data)
    lag = max(min(min(sample.longest, data.typical_length()) // 4, data.steps // BLOCKS) // 4, 1)
    if sample.longest <= 4 * lag:
        return np.zeros(data.dimensions, bool)
    near, far = sample.displacements([lag, 4 * lag]).var(1)
    return far > 2 * near
