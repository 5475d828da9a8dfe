"""Plots of the rate over time, and of the entropy of single repeats."""

import numpy as np
from matplotlib.axes import Axes

from torchep.report import axes, wording
from torchep.report.axes import BLUE, GREY, K_B, ORANGE, Z95
from torchep.report.formatting import finite
from torchep.results import Result

# The share of the repeats at each end that a histogram may leave out, and its most bins.
_TAIL, _MOST_BARS = 0.001, 60


def rate_in_time(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the rate at each time of a protocol or a cycle, with its 95% band.

    The rate is measured on held-out repeats, in k_B per unit time. The band is for each time by
    itself, and not for the whole curve at once. After ``Report.compared_with``, the true rate is
    drawn too. The report must come from ``estimate`` with ``time_resolved`` or ``cycle``. The plot
    is drawn on ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.DrivenTrap(variance=9).simulate(steps=21, dt=0.04, batch=400)
    >>> report = torchep.estimate(x, dt=0.04, time_resolved=True, folds=2)
    >>> ax = torchep.plots.rate_in_time(report)
    >>> len(ax.lines[0].get_xdata())  # There is one value for each step.
    20
    """
    ax = axes.prepared(ax)
    if (found := report.in_time) is None:
        return axes.unavailable(ax, "No rate over time")
    reach = Z95 * found.stderr
    ax.fill_between(found.time, found.rate - reach, found.rate + reach, color=BLUE, alpha=0.2, lw=0)
    marker = "o" if len(found.time) <= 30 else ""
    ax.plot(found.time, found.rate, f"{marker}-", color=BLUE, lw=1.3, ms=3.5, label="held out")
    if (exact := report.curves.exact_rate) is not None:
        ax.plot(exact.x, exact.y, color=ORANGE, lw=1.2, label="true rate")
    ax.set_ylabel(axes.rate_label("Rate", report))
    return _against_time(ax, report)


def entropy_in_time(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the entropy that one repeat has produced so far, on average.

    The curve is the integral of the rate over time, in k_B, and a bar at its end is the 95%
    interval of the total. The true curve is added where it is known. The report must come from
    ``estimate`` with ``time_resolved`` or ``cycle``. The plot is drawn on ``ax``, or on a new
    figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.DrivenTrap(variance=9).simulate(steps=21, dt=0.04, batch=4000)
    >>> report = torchep.estimate(x, dt=0.04, time_resolved=True, folds=2)
    >>> ax = torchep.plots.entropy_in_time(report)
    >>> print(abs(ax.lines[0].get_ydata()[-1] - 2.57) < 0.4)  # The true total is 2.57.
    True
    """
    ax = axes.prepared(ax)
    if (found := report.in_time) is None or not (known := np.isfinite(found.rate)).any():
        return axes.unavailable(ax, "No entropy over time")
    widths = np.gradient(found.time) if len(found.time) > 1 else np.array([report.data.dt])
    time = np.append(found.time[0] - widths[0] / 2, found.time + widths / 2)
    curves = {"held out": (found.rate, BLUE)}
    if (exact := report.curves.exact_rate) is not None and exact.y.shape == known.shape:
        curves["true entropy"] = exact.y, ORANGE
    for label, (rate, colour) in curves.items():
        entropy = np.append(0, np.cumsum(np.where(known, rate, 0) * widths))
        ax.plot(time, entropy, color=colour, lw=1.3, label=label)
    if found.total.ci95:
        ax.plot(time[[-1, -1]], found.total.ci95, color=BLUE, lw=2.6, solid_capstyle="butt")
    ax.set_ylabel(f"Entropy per {wording.repeat_name(report)} [{K_B}]")
    return _against_time(ax, report)


def entropy_distribution(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the distribution of the entropy of single repeats, or of single cycles.

    The histogram has unit area, and a line marks its mean. The second law holds only for that mean,
    so single repeats can have a negative entropy. The report must come from ``estimate`` with
    ``time_resolved`` or ``cycle``. The plot is drawn on ``ax``, or on a new figure, and its axes
    are returned.

    >>> import torchep
    >>> x = torchep.DrivenTrap(variance=9).simulate(steps=21, dt=0.04, batch=4000)
    >>> report = torchep.estimate(x, dt=0.04, time_resolved=True, folds=2)
    >>> ax = torchep.plots.entropy_distribution(report)
    >>> print(abs(ax.lines[0].get_xdata()[0] - 2.57) < 0.4)  # The true mean is 2.57.
    True
    """
    ax = axes.prepared(ax)
    values = np.empty(0) if report.curves.entropies is None else report.curves.entropies
    if not (values := values[np.isfinite(values)]).size:
        return axes.unavailable(ax, "No entropies of single repeats")
    low = np.quantile(values, _TAIL, method="lower")
    high = np.quantile(values, 1 - _TAIL, method="higher")
    counts, edges = np.histogram(values, int(min(2 * len(values) ** 0.4, _MOST_BARS)), (low, high))
    ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.35)
    ax.axvline(values.mean(), color=BLUE, lw=1.3, label="mean")
    if (rate := finite(report.exact.entropy_production)) is not None and report.in_time:
        ax.axvline(rate * wording.covered_time(report), color=ORANGE, lw=1.2, label="true mean")
    ax.axvline(0, color=GREY, lw=0.6, zorder=0)
    ax.set_xlabel(f"Entropy of one {wording.repeat_name(report)} [{K_B}]")
    ax.set_ylabel("Probability density")
    return axes.finished(ax)


def _against_time(ax: Axes, report: Result) -> Axes:
    ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    name = "Time in the cycle" if report.settings.get("cycle") else "Time"
    ax.set_xlabel(axes.time_label(name, report))
    ax.margins(x=0.02)
    return axes.finished(ax)
