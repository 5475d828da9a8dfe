"""Much of what moves in a movie lies outside its principal components."""

from torchep.diagnostics.evidence import Evidence, Finding

# In the accuracy study, the numbers of components that lose much of the rate hold less than this.
_LEAST_HELD = 0.9


def check(evidence: Evidence) -> Finding | None:
    if evidence.held >= _LEAST_HELD:
        return None
    return Finding(
        "lower_bound",
        f"The components hold only {max(evidence.held, 0):.0%} of the change in the movie, shot "
        "noise apart, so the rate may be much too low. Double components until it stops rising. "
        "If things move everywhere in the image, leave components out.",
    )
