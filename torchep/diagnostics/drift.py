"""A net velocity outside the angles.

Each block gives a net displacement. The squared mean velocity over its error, summed over whitened
directions, is a chi-square variable if there is no drift.
"""

import numpy as np
from scipy import special

from torchep.diagnostics.evidence import Finding, MotionEvidence
from torchep.stats.jackknife import mean_rate
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.tolerances import DOUBLE, STRICT, TINY


def check(evidence: MotionEvidence) -> Finding | None:
    data, scales, count = evidence.data, evidence.scales, evidence.scales.straight
    if count == 0 or evidence.simultaneous or not evidence.steady:
        return None
    stride = scales.averaging.stride
    sums = evidence.blocks.sums(
        lambda batch: {
            "steps": batch.weights(1, 1).sum((1, 2)),
            "shifts": (batch.x.diff(dim=-1) * batch.weights(1, 1)).sum(-1),
        },
        stride,
        0,
    )
    time = sums["steps"] * stride * data.time_step
    to_unit = scales.directions[:, :count] @ inverse_root(
        scales.step_covariance[:count, :count] / 2
    )
    velocity, error = np.array(
        [mean_rate(column, time) for column in (sums["shifts"] @ to_unit).T]
    ).T
    score = np.square(velocity / np.maximum(error, DOUBLE * np.abs(velocity) + TINY)).sum()
    if not special.chdtrc(count, score) < STRICT:
        return None
    speeds = zip(data.names[:4], sums["shifts"].sum(0) / time.sum(), strict=False)
    return Finding(
        evidence.despite(velocity @ velocity),
        f"The positions drift ({', '.join(f'{name}: {v:.3g}' for name, v in speeds)} per time "
        f"unit), which alone gives about {velocity @ velocity:.2g} k_B per time unit and counts "
        "towards every rate here. If the sample or the stage moved, subtract a fixed marker, or "
        "use --remove_drift where several tracks are in view together; if a coordinate is an "
        "angle, give its period; if the tracks repeat a protocol that drags them, use "
        "--time_resolved.",
    )
