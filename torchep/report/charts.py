"""Plots of a report's numbers and curves."""

import math

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from torchep.report import axes, wording
from torchep.report.axes import BLUE, GREY, INK, K_B, ORANGE, Z95
from torchep.report.formatting import finite
from torchep.results import NONLINEAR, Curve, Measured, Result

_MOST_LABELS = 14


def estimates(report: Result, ax: Axes | None = None) -> Axes:
    """Plot each of a report's estimates and bounds, with its 95% interval.

    There is one row for each figure that the report has, in k_B per unit time. After
    ``Report.compared_with``, the exact value that each should be compared with stands beside it. A
    bound is expected to lie below the true rate. The plot is drawn on ``ax``, or on a new figure,
    and its axes are returned.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> ax = torchep.plots.estimates(report)
    >>> ax.get_yticklabels()[0].get_text()
    'Best estimate'
    """
    ax = axes.prepared(ax)
    exact, stands_in = report.exact, report.settings.get("headline") == "witness"
    rows = {
        "Witness" if stands_in else "Best estimate": (report.entropy_production, None),
        "Single jumps": (report.markov, None),
        "Kernel estimator": (report.kernel_temporal, None),
        "Uncorrected": (report.measurement.uncorrected, None),
        "Bound, raw pairs": (Measured() if stands_in else report.witness, None),
        "Bound, fit window": (report.tur_bound, None),
        "Bound, long window": (report.tur_long, exact.tur_field),
        "Bound, true force": (Measured(), exact.tur_force),
        "Bound, best current": (Measured(), exact.tur_best),
    }
    if not report.measurement.effects or finite(report.entropy_production.value) is None:
        del rows["Uncorrected"]
    rows = {
        k: v for k, v in rows.items() if finite(v[0].value) is not None or finite(v[1]) is not None
    }
    if not rows:
        return axes.unavailable(ax, "No estimate")
    for y, (measured, _) in enumerate(rows.values()):
        if (value := finite(measured.value)) is None:
            continue
        best = measured is report.entropy_production
        colour = BLUE if best else GREY if measured is report.measurement.uncorrected else INK
        reach = Z95 * (finite(measured.stderr) or 0)
        ends = (wording.interval(report) if best else None) or (value - reach, value + reach)
        ax.plot(ends, [y, y], color=colour, lw=2.6 if best else 1.3, solid_capstyle="butt")
        ax.plot(value, y, "o", color=colour, ms=7.5 if best else 5)
    if (rate := finite(exact.entropy_production)) is not None:
        ax.axvline(rate, color=ORANGE, lw=1.2, zorder=1, label="true rate")
    if bounds := [(v, y) for y, (_, v) in enumerate(rows.values()) if finite(v) is not None]:
        x, heights = np.array(bounds).T
        ax.plot(x, heights, "D", ms=7, mfc="none", mec=ORANGE, mew=1.4, label="exact bound")
    axes.legend(ax)
    return axes.named_rows(ax, list(rows), axes.rate_label("Rate", report))


def rate_by_coordinate(report: Result, ax: Axes | None = None) -> Axes:
    """Plot each coordinate's share of the rate, with its 95% interval.

    The shares are those of ``report.shares``, in the order of the columns, and add up to the rate.
    For diffusion, coordinate i has the share ⟨F_i ∘ dx_i⟩/dt, where F is the thermodynamic force.
    That is not the heat into its bath. The plot is drawn on ``ax``, or on a new figure, and its
    axes are returned.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> ax = torchep.plots.rate_by_coordinate(torchep.estimate(x, dt=0.02))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['x1', 'x2']
    """
    ax = axes.prepared(ax)
    if len(shares := report.shares or {}) < 2:
        return axes.unavailable(ax, "No shares of the rate")
    value, error = np.array([(s.value, s.stderr) for s in shares.values()], float).T
    rows = np.arange(len(shares))
    ax.barh(rows, value, 0.7, color=[GREY if n == NONLINEAR else BLUE for n in shares], alpha=0.45)
    ax.errorbar(value, rows, xerr=Z95 * error, fmt="none", color=INK, lw=min(1.3, 50 / len(rows)))
    names = [axes.drawable_text(name, 16) for name in shares]
    every = math.ceil(len(rows) / _MOST_LABELS)
    return axes.named_rows(ax, names, axes.rate_label("Share of the rate", report), every)


def accumulated_current(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the held-out current, summed over the recorded time.

    The sum is the entropy produced so far, in k_B, so its slope is a rate. In a steady state it
    wanders about a straight line, and a bend shows that the rate changed during the recording.
    Straight lines give the best estimate, and the true rate where it is known. The plot is drawn on
    ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> ax = torchep.plots.accumulated_current(report)
    >>> ax.get_xlabel()
    'Recorded time'
    """
    ax = axes.prepared(ax)
    if (curve := drawable(report.curves.accumulated)) is None:
        return axes.unavailable(ax, "No accumulated current")
    ax.plot(curve.x, curve.y, color=BLUE, lw=1.3, zorder=3, label="held out")
    span = np.array([0, curve.x.max()])
    if (rate := finite(report.entropy_production.value)) is not None:
        ax.plot(span, rate * span, "--", color=GREY, lw=1, label="best estimate")
    if (rate := finite(report.exact.entropy_production)) is not None:
        ax.plot(span, rate * span, color=ORANGE, lw=1.2, label="true rate")
    ax.set(xlabel=axes.time_label("Recorded time", report), ylabel=f"Accumulated current [{K_B}]")
    ax.margins(x=0)
    return axes.finished(ax)


def ratio_against_window(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the held-out TUR ratio against the window's duration, with its 95% band.

    The ratio is 2⟨J⟩² / (τ Var J), for the field's current J summed over a window of duration τ. By
    the thermodynamic uncertainty relation, it is a lower bound on the rate at every τ. After
    ``Report.compared_with``, a dotted line marks its exact limit for long windows. The plot is
    drawn on ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> ax = torchep.plots.ratio_against_window(report)
    >>> ax.get_xlabel()
    'Window'
    """
    ax = axes.prepared(ax)
    if (curve := drawable(report.curves.against_window, positive=True)) is None:
        return axes.unavailable(ax, "No ratio against the window")
    _ratio(ax, curve, report, "Window")
    if (bound := finite(report.exact.tur_field)) is not None:
        ax.axhline(bound, color=ORANGE, lw=1.2, ls=":", label="exact long-time bound")
    return _from_zero(ax)


def ratio_against_lag(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the uncorrected TUR ratio of single steps against their duration, with its 95% band.

    The ratio is 2⟨J⟩² / (τ Var J), for the current J of a step between frames that are a time τ
    apart. For clean data it tends to the rate as τ shrinks, and a camera's noise or blur bends it
    at short lags. A dashed line marks the best estimate, which is corrected for those. The plot is
    drawn on ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> ax = torchep.plots.ratio_against_lag(report)
    >>> ax.get_xlabel()
    'Lag between frames'
    """
    ax = axes.prepared(ax)
    if (curve := drawable(report.curves.against_lag, positive=True)) is None:
        return axes.unavailable(ax, "No ratio against the lag")
    _ratio(ax, curve, report, "Lag between frames")
    if (rate := finite(report.entropy_production.value)) is not None:
        ax.axhline(rate, color=GREY, lw=1, ls="--", label="best estimate")
    return _from_zero(ax)


def training(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the first fold's TUR ratio on training and on validation data, as the fit goes on.

    The horizontal axis is the epoch for a trained field, and the size of the field for one that is
    solved for. A training curve that goes on rising while the validation curve falls shows
    overfitting. A fit that had nothing to choose has no such history. The plot is drawn on ``ax``,
    or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.Swirl().simulate(steps=200, dt=0.02, batch=100)
    >>> report = torchep.estimate(x, dt=0.02, field="gaussian", folds=2)
    >>> ax = torchep.plots.training(report)
    >>> [line.get_label() for line in ax.lines[:2]]
    ['training', 'validation']
    """
    ax = axes.prepared(ax)
    train, validation = drawable(report.curves.train), drawable(report.curves.validation)
    if train is None and validation is None:
        return axes.unavailable(ax, "No training history")
    lines = (train, GREY, "--", "training"), (validation, BLUE, "-", "validation")
    for curve, colour, line, label in lines:
        if curve is not None:
            marker = "o" if len(curve.x) <= 30 else ""
            ax.plot(curve.x, curve.y, marker + line, color=colour, lw=1.3, ms=3.5, label=label)
    name = report.curves.history_axis
    axes.label_as_text(ax.xaxis, name[:1].upper() + name[1:])
    ax.set_ylabel(axes.rate_label("TUR ratio", report))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    return _from_zero(ax)


def rate_against_memory(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the general method's linear rate against how far back its model reads.

    The curve is measured on training data. It levels off once the model reads as far back as the
    data remembers, and one that still rises at its end suggests a longer memory. A dashed line
    marks the best estimate. The report must come from the general method. The plot is drawn on
    ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]]).simulate(steps=5000, dt=0.2)
    >>> report = torchep.estimate(x, dt=0.2, dynamics="general")
    >>> ax = torchep.plots.rate_against_memory(report)
    >>> ax.get_xlabel()
    'Memory'
    """
    ax = axes.prepared(ax)
    if (curve := drawable(report.curves.against_memory, positive=True)) is None:
        return axes.unavailable(ax, "No rate against the memory")
    ax.plot(curve.x, curve.y, "o-", color=BLUE, lw=1.3, ms=3.5, label="linear, training data")
    if (rate := finite(report.entropy_production.value)) is not None:
        ax.axhline(rate, color=GREY, lw=1, ls="--", label="best estimate")
    axes.logarithmic(ax, curve.x.min(), curve.x.max())
    ax.set(xlabel=axes.time_label("Memory", report), ylabel=axes.rate_label("Rate", report))
    return _from_zero(ax)


def rate_by_frequency(report: Result, ax: Axes | None = None) -> Axes:
    """Plot how the general method's linear rate is spread over frequencies.

    The frequency axis is logarithmic, and the curve is the rate for each factor e in frequency, so
    the area under it is the rate. A peak shows the time scale of the motion that dissipates. The
    curve is that of the fitted linear model, and has no error band. Where a network gives the
    rate, it is only the linear part. The plot is drawn on ``ax``, or on a new figure, and its axes
    are returned.

    >>> import torchep
    >>> x = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]]).simulate(steps=5000, dt=0.2)
    >>> report = torchep.estimate(x, dt=0.2, dynamics="general")
    >>> ax = torchep.plots.rate_by_frequency(report)
    >>> ax.get_xlabel()
    'Frequency [cycles per time unit]'
    """
    ax = axes.prepared(ax)
    if (curve := drawable(report.curves.spectrum, positive=True)) is None:
        return axes.unavailable(ax, "No rate by frequency")
    label = "fitted model" if report.settings.get("model", "linear") == "linear" else "linear part"
    ax.plot(curve.x, curve.x * curve.y, color=BLUE, lw=1.3, label=label)
    ax.fill_between(curve.x, curve.x * curve.y, color=BLUE, alpha=0.15, lw=0)
    axes.logarithmic(ax, curve.x.min(), curve.x.max())
    unit = wording.time_unit(report, typeset=True) or "time unit"
    ax.set_xlabel(f"Frequency [cycles per {unit}]")
    ax.set_ylabel(axes.rate_label("Rate per log frequency", report))
    return _from_zero(ax)


def drawable(curve: Curve | None, *, positive: bool = False) -> Curve | None:
    """The finite points of a curve, if it has any; with ``positive``, those for a log axis."""
    if curve is None:
        return None
    x, y = np.asarray(curve.x, float), np.asarray(curve.y, float)
    kept = np.isfinite(x) & np.isfinite(y) & (x > (0 if positive else -np.inf))
    stderr = None if curve.stderr is None else np.asarray(curve.stderr, float)[kept]
    return Curve(x[kept], y[kept], stderr) if kept.any() else None


def _ratio(ax: Axes, curve: Curve, report: Result, xlabel: str) -> None:
    if curve.stderr is not None:
        low, high = curve.y - Z95 * curve.stderr, curve.y + Z95 * curve.stderr
        if len(curve.x) > 1:
            ax.fill_between(curve.x, low, high, color=BLUE, alpha=0.15, lw=0)
        else:
            ax.vlines(curve.x, low, high, color=BLUE, lw=1.3)
    ax.plot(curve.x, curve.y, "o-", color=BLUE, lw=1.3, ms=3.5, zorder=3, label="held out")
    if (rate := finite(report.exact.entropy_production)) is not None:
        ax.axhline(rate, color=ORANGE, lw=1.2, label="true rate")
    axes.logarithmic(ax, curve.x.min(), curve.x.max())
    ax.set(xlabel=axes.time_label(xlabel, report), ylabel=axes.rate_label("TUR ratio", report))


def _from_zero(ax: Axes) -> Axes:
    low = min(0.0, *(np.min(line.get_ydata()) for line in ax.lines))
    high = max(0.0, ax.dataLim.y1)
    if high > low:
        ax.set_ylim(1.08 * low, high + 0.08 * (high - low))
    axes.linear(ax.yaxis)
    axes.legend(ax)
    return ax
