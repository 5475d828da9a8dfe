"""The TUR ratio on training data far exceeds the held-out one."""

from torchep.diagnostics.evidence import FieldEvidence, Finding

# The gap, as a share of the training ratio and in standard errors. Each weight adds twice the
# resolution to it, and a field of under twenty weights cannot be made much smaller.
_SHARE, _SIGMAS, _RESOLUTIONS = 0.4, 3, 40


def check(evidence: FieldEvidence) -> Finding | None:
    train, value, error = evidence.bound.train_value, evidence.bound.value, evidence.bound.stderr
    if train is None or value is None or error is None:
        return None
    allowed = max(_SHARE * train, _SIGMAS * error, _RESOLUTIONS * evidence.rate.resolution)
    if train - value <= allowed:
        return None
    return Finding(
        "estimate",
        f"The field overfits: its ratio is {train:.3g} on training data and {value:.3g} held out. "
        "The held-out figures stay valid, but the bound is loose and the field is noisy. Use more "
        "data, or a smaller field.",
    )
