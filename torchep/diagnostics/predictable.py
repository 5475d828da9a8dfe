"""Part of the motion has almost no noise, so its irreversibility has no measurable limit."""

import numpy as np

from torchep.diagnostics.evidence import Finding, SeriesEvidence

# Inertial motion leaves about 2γ·dt of a step's variance unpredicted. This share would take a
# million frames for each relaxation of the velocity.
_DETERMINED = 1e-6
# The correlation of steps two frames apart in a smooth coordinate, and in a diffusing one.
_SMOOTH, _DIFFUSING = 0.9, 0.1


def check(evidence: SeriesEvidence) -> Finding | None:
    c0, _, c2, _ = evidence.motion.single.products
    back = np.linalg.pinv(evidence.directions)
    unpredicted, steps = (back.T @ evidence.innovation * back.T).sum(1), c0.diagonal()
    # A coordinate outside the principal components is not predicted at all.
    whole = evidence.directions.shape[1] + evidence.scales.collinear == len(steps)
    if whole and (determined := unpredicted < _DETERMINED * steps).any():
        return Finding(
            "none",
            f"Coordinate {evidence.named(determined)} follows from the past with almost no noise, "
            "as a stage, a clock or interpolated data does. That reads as unlimited dissipation, "
            "so no rate is given. Leave it out (--columns), or pass the frames as recorded.",
        )
    smooth = c2.diagonal() > _SMOOTH * steps
    # Among N steps, nothing is seen that is rarer than 1/N.
    entropy = evidence.rate.value * evidence.data.time_step
    if entropy > np.log(evidence.data.steps):
        suspect = f"coordinate {evidence.named(smooth)}" if smooth.any() else "a coordinate"
        return Finding(
            "none",
            f"One step seems to dissipate {entropy:.2g} k_B. No step of that kind is ever seen "
            "backwards, so the figure would rest on the model's tails, and no rate is given. If "
            f"{suspect} is a stage, a trap or a clock, leave it out (--columns). Otherwise record "
            "faster, or use fewer coordinates (--components).",
        )
    # A velocity is rough by nature.
    rough = (c2.diagonal() < _DIFFUSING * steps) & np.equal(evidence.parity or 1, 1)
    if evidence.detected and smooth.any() and rough.any():
        return Finding(
            "doubtful",
            f"Coordinate {evidence.named(smooth)} is smooth while others are rough. If it is a "
            "stage or a trap, if it alone was filtered, or if the others are velocities, which "
            "change sign with time, the rate may be far too high. Pass measured positions only, "
            "all treated alike, or mark velocities with --parity.",
        )
    return None
