"""The series is not Gaussian, so a filter could have made it irreversible.

A filter that all channels share leaves a Gaussian series' divergence rate as it is. It does not
leave that of other series: it turns a reversible jump into a sharp start and a slow end.
"""

from torchep.diagnostics.evidence import Finding, SeriesEvidence


def check(evidence: SeriesEvidence) -> Finding | None:
    if evidence.gaussian:
        return None
    missed = (
        "Only the linear model could be fitted, which sees the means and covariances alone, so "
        "the figure is rough; a network needs about 10,000 steps, and must predict better."
    )
    instrument = (
        "A low-pass filter or a slow detector makes such a signal irreversible even at "
        "equilibrium. If there is one, compare with a passive sample that is recorded alike."
    )
    parts = [missed] * (not evidence.trained) + [instrument] * evidence.detected
    message = " ".join(["The series is not Gaussian.", *parts])
    return Finding("lower_bound", message) if parts else None
