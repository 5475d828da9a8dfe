"""Signs that another field would find more of the current."""

from torchep.diagnostics.evidence import FieldEvidence, Finding, UnitEvidence
from torchep.stats.tolerances import MATERIAL


def check(evidence: FieldEvidence) -> Finding | None:
    rate, default = evidence.rate, evidence.reference
    if default and default.value - rate.value > max(2 * default.stderr, MATERIAL * rate.value):
        message = (
            f"This field finds less than the default one, which gives {default.value:.3g} ± "
            f"{default.stderr:.2g}. Read its rate as a lower bound. Train for longer, or use "
            "field='auto'."
        )
    elif evidence.too_simple:
        message = (
            "The data is not that of a linear system, and this field may miss much of the current. "
            "Read its rate as a lower bound. Leave out field and fit, so that larger fields are "
            "tried; if they were left out, record more."
        )
    elif evidence.missed > MATERIAL and isinstance(evidence, UnitEvidence) and evidence.network:
        message = (
            f"About {evidence.missed:.0%} of the rate lies in the finest features or beyond them. "
            "A network was trained for that part, but nothing shows that it found all of it. Read "
            "the rate as a lower bound, and compare it with that of more data."
        )
    elif evidence.missed > MATERIAL:
        message = (
            f"The largest field was still improving, and about {evidence.missed:.0%} of the "
            "rate may lie in finer currents. Read the rate as a lower bound, and compare it "
            "with field='mlp' or with fewer coordinates."
        )
    else:
        return None
    return Finding("lower_bound", message)
