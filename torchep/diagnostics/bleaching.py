"""A movie faded, and ``data.bleaching`` corrected it."""

from torchep.diagnostics.evidence import Evidence, Finding


def check(evidence: Evidence) -> Finding | None:
    if not evidence.losses:
        return None
    losses = ", ".join(f"{name} by {loss:.0%}" for name, loss in evidence.losses.items())
    return Finding(
        "lower_bound",
        f"The movie fades ({losses}). That was taken for bleaching, which is no dissipation of the "
        "sample, and each frame was brought back to a steady brightness and contrast. If the "
        "fading is what you study, the rate leaves it out.",
    )
