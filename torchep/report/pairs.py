"""The plot of what flows between discrete states."""

import numpy as np
from matplotlib.axes import Axes

from torchep.report import axes, wording
from torchep.report.axes import BLUE, GREY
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
    ax.errorbar(flux, rows, xerr=1.96 * error, fmt="o", color=BLUE, ms=4, lw=1.3)
    ax.axvline(0, color=GREY, lw=0.6, zorder=0)
    names = [" → ".join(axes.drawable_text(s, 8) for s in (p.source, p.target)) for p in pairs]
    ax.set_yticks(rows, names, parse_math=False, usetex=False)
    ax.tick_params(axis="y", length=0)
    # The affinities stand in a column of their own, to the right of the longest bar.
    low, high = ax.get_xlim()
    ax.set(xlim=(low, high + 0.25 * (high - low)), ylim=(len(pairs) - 0.4, -0.6))
    column = {"transform": ax.get_yaxis_transform(), "ha": "right", "size": "small"}
    ax.text(1, -0.6, f"Affinity [{axes.K_B}]", va="bottom", **column)  # type: ignore[arg-type]
    for row, pair in enumerate(pairs):
        ax.text(1, row, f"{pair.affinity.value or 0:.2f}", va="center", **column)  # type: ignore[arg-type]
    ax.set_xlabel(f"Net flux [jumps per {wording.time_unit(report, typeset=True) or 'time unit'}]")
    axes.linear(ax.xaxis)
    return ax
