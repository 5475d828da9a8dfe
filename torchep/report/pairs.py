"""The plot of what flows between discrete states."""

import numpy as np
from matplotlib.axes import Axes

from torchep.report import axes, wording
from torchep.report.axes import BLUE
from torchep.results import Result

_MOST_PAIRS = 12


def fluxes(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the net flux between the pairs of discrete states that dissipate the most.

    The net flux is the number of jumps one way less the number back, per unit time, and its bar is
    the 95% interval. Beside it stands the affinity, which is the logarithm of the ratio of those
    numbers. Their product is the pair's part of the rate. The plot is drawn on ``ax``, or on a new
    figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.MarkovJump([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).simulate(steps=20_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02, dynamics="discrete")
    >>> ax = torchep.plots.fluxes(report)
    >>> len(ax.get_yticklabels())  # A cycle of three states has three pairs.
    3
    """
    ax = axes.prepared(ax)
    if not (pairs := report.markov.pairs[:_MOST_PAIRS]):
        return axes.unavailable(ax, "No discrete states")
    flux, error = np.array([(p.flux.value or 0, p.flux.stderr or 0) for p in pairs]).T
    rows = np.arange(len(pairs))
    ax.errorbar(flux, rows, xerr=axes.Z95 * error, fmt="o", color=BLUE, ms=4, lw=1.3)
    names = [" → ".join(axes.drawable_text(s, 8) for s in (p.source, p.target)) for p in pairs]
    unit = wording.time_unit(report, typeset=True) or "time unit"
    axes.named_rows(ax, names, f"Net flux [jumps per {unit}]")
    # The affinities stand in a column of their own, to the right of the longest bar.
    low, high = ax.get_xlim()
    ax.set_xlim(low, high + 0.25 * (high - low))
    column = {"transform": ax.get_yaxis_transform(), "ha": "right", "size": "small"}
    ax.text(1, -0.6, f"Affinity [{axes.K_B}]", va="bottom", **column)  # type: ignore[arg-type]
    for row, pair in enumerate(pairs):
        ax.text(1, row, f"{pair.affinity.value or 0:.2f}", va="center", **column)  # type: ignore[arg-type]
    return ax
