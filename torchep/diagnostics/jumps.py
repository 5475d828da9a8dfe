"""The steps are not those of a diffusion, which is all that a field's current can describe."""

from torchep.diagnostics.evidence import FieldEvidence, Finding


def check(evidence: FieldEvidence) -> Finding | None:
    if not (share := evidence.jumps):
        return None
    return Finding(
        "lower_bound",
        f"About {share:.0%} of the steps' variance lies in jumps or bursts, as with a motor, "
        "counts or a tracker's errors. A current sees only part of what those dissipate. If jumps "
        "join a few levels, assign the frames to states and use dynamics='discrete'.",
    )
