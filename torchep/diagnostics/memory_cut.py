"""The model needs a longer memory than the tracks allow, and its rate has not settled."""

import numpy as np

from torchep.diagnostics.evidence import Finding, SeriesEvidence
from torchep.stats.tolerances import MATERIAL


def check(evidence: SeriesEvidence) -> Finding | None:
    if not evidence.detected or 2 * len(evidence.rates) <= evidence.folds:
        return None
    *shorter, last = np.mean(evidence.rates, axis=0)
    # With one frame of memory, nothing shows which way the rate would go.
    before = shorter[-1] if shorter else np.inf
    if abs(last - before) <= max(MATERIAL * last, evidence.rate.stderr):
        return None
    data = evidence.data
    if data.typical_length() > 10 * evidence.longest:
        cause, remedy = "the amount of data allows", "Record longer, or use fewer coordinates."
    elif len(data.lengths) > 2 * data.tracks:
        cause, remedy = "the missing frames allow", "Record with fewer missing frames."
    else:
        cause, remedy = "the short tracks allow", "Record longer tracks."
    rising = last > before
    return Finding(
        "lower_bound" if rising else "doubtful",
        f"The model reads {evidence.longest + 1} frames at a time, which is all that {cause}, and "
        f"the rate has not settled by then, so it may be too {'low' if rising else 'high'}. "
        f"{remedy}",
    )
