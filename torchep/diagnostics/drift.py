"""A net velocity outside the angles: a motor's signal, or the drift of a stage."""

from torchep.diagnostics.evidence import Finding, MotionEvidence


def check(evidence: MotionEvidence) -> Finding | None:
    if (velocity := evidence.velocity) is None:
        return None
    speeds = zip(evidence.data.names[:4], velocity.mean, strict=False)
    seen = f"{', '.join(f'{name}: {v:.3g}' for name, v in speeds)} per time unit"
    if velocity.travelling:
        return Finding(
            "lower_bound",
            f"The positions drift steadily ({seen}), as a motor's do, which alone gives about "
            f"{velocity.rate:.2g} k_B per time unit. That motion is taken for the signal. A moving "
            "stage or a flow would look the same, so make sure of a fixed marker. If the track "
            "repeats, give its period, which may turn the bound into an estimate.",
        )
    return Finding(
        evidence.despite(velocity.rate),
        f"The positions drift ({seen}), which alone gives about {velocity.rate:.2g} k_B per time "
        "unit and counts towards every rate here. If the sample or the stage moved, subtract a "
        "fixed marker, or use --remove_drift where several tracks are in view together; if a "
        "coordinate is an angle, give its period; if the tracks repeat a protocol that drags "
        "them, use --time_resolved.",
    )
