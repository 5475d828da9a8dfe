"""Options for a network were given, and this estimate trained none that has them."""

from torchep.diagnostics.evidence import Evidence, Finding


def check(evidence: Evidence) -> Finding | None:
    if not evidence.unused:
        return None
    return Finding(
        "estimate",
        f"{', '.join(evidence.unused)} had no effect, because this estimate needed no such "
        "training. Leave that out, or ask for a network with field='mlp'. Only Lightning writes "
        "checkpoints and uses several devices, and fit='lightning' asks for it.",
    )
