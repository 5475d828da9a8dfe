"""Plots for layouts: the rate by site, by wavenumber and by pair, and the pair field."""

import numpy as np
from matplotlib.axes import Axes

from torchep.report import axes
from torchep.report.axes import BLUE, GREY, INK, K_B, ORANGE
from torchep.report.charts import drawable
from torchep.report.maps import signed_image
from torchep.results import Result

# A spectrum is drawn up to where it has gathered this share, since the rest is a long, flat tail.
_SHOWN = 0.98


def rate_by_site(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the rate at each site of a grid, or at each pixel of a movie.

    The values are in k_B per unit time, and add up to the whole rate. A line of sites gives a
    curve, and a plane gives an image with its first row at the top. Each value is noisy, so some
    can be negative. The report must come from ``estimate`` with ``layout="grid"``. The plot is
    drawn on ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.TwoFields(sites=8, spacing=1, alpha=3).simulate(steps=500, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02, layout="grid", period=8, folds=2)
    >>> ax = torchep.plots.rate_by_site(report)
    >>> len(ax.lines[-1].get_ydata())  # There is one value for each site.
    8
    """
    ax = axes.prepared(ax)
    if report.curves.image is None:
        return axes.unavailable(ax, "No map of the sites")
    image = np.nan_to_num(report.curves.image, posinf=0, neginf=0)
    label = axes.rate_label("Rate per site", report)
    if image.ndim == 2:
        signed_image(ax, image, label, interpolation="nearest")
        ax.set(xlabel="Column", ylabel="Row")
    else:
        ax.axhline(0, color=GREY, lw=0.6)
        source = "estimate" if report.settings.get("components") else "held out"
        ax.plot(image, color=BLUE, lw=1.3, label=source)
        ax.set(xlabel="Site", ylabel=label)
        ax.margins(x=0)
        axes.legend(ax)
    axes.linear(ax.xaxis, ax.yaxis)
    return ax


def rate_by_pair(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the rate at which each unit of a raster dissipates by following each other one.

    A row adds up to its unit's share, and all of them to the rate, in k_B per unit time. Each value
    is noisy, and a unit that is pushed against its input gives a negative one. The plot is drawn on
    ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.KineticIsing(spins=8, ring=True).simulate(steps=2000, dt=1)
    >>> report = torchep.estimate(x, dt=1, layout="raster", field="linear")
    >>> torchep.plots.rate_by_pair(report).images[0].get_array().shape
    (8, 8)
    """
    ax = axes.prepared(ax)
    if (rates := report.curves.pair_rates) is None:
        return axes.unavailable(ax, "No rate by pair")
    ends, label = (0.5, len(rates) + 0.5), axes.rate_label("Rate per pair", report)
    signed_image(ax, np.nan_to_num(rates, posinf=0, neginf=0), label, extent=ends + ends[::-1])
    ax.set(xlabel="Unit that is followed", ylabel="Unit that flips")
    axes.linear(ax.xaxis, ax.yaxis)
    return ax


def rate_by_wavenumber(report: Result, ax: Axes | None = None) -> Axes:
    """Plot a grid's held-out rate in each shell of wavenumbers, with 95% intervals.

    The shells add up to the whole rate, so the plot shows on which length scales entropy is
    produced. A wavenumber is 2π over a wavelength, which is in the units of ``period`` if that was
    given, and otherwise in sites. The highest shells are left out if they hold almost nothing. The
    plot is drawn on ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.TwoFields(sites=8, spacing=1, alpha=3).simulate(steps=500, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02, layout="grid", period=8, folds=2)
    >>> ax = torchep.plots.rate_by_wavenumber(report)
    >>> ax.get_xlabel()
    'Wavenumber [radians per length]'
    """
    ax = axes.prepared(ax)
    if (curve := drawable(report.curves.by_wavenumber)) is None:
        return axes.unavailable(ax, "No rate by wavenumber")
    sizes = np.abs(curve.y).cumsum()
    shown = slice(max(int(np.searchsorted(sizes, _SHOWN * sizes[-1])) + 2, 8))
    error = None if curve.stderr is None else 1.96 * curve.stderr[shown]
    ax.axhline(0, color=GREY, lw=0.6)
    ax.errorbar(curve.x[shown], curve.y[shown], error, fmt="o-", color=BLUE, lw=1, ms=2.5)
    period = report.settings.get("period")
    length = "length" if isinstance(period, list | tuple) and any(period) else "site"
    ax.set(xlabel=f"Wavenumber [radians per {length}]")
    ax.set_ylabel(axes.rate_label("Rate per shell", report))
    axes.linear(ax.xaxis, ax.yaxis)
    return ax


def pair_field(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the field that one neighbour makes at a particle, against their distance.

    One curve is the part that points away from the neighbour, and the other the part that points
    anticlockwise around it. With species, each ordered pair of them has its own curves. The report
    must come from ``estimate`` with ``layout="particles"``. The plot is drawn on ``ax``, or on a
    new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.OddParticles(particles=9).simulate(steps=150, dt=0.005)
    >>> report = torchep.estimate(x, dt=0.005, layout="particles", period=3, folds=2)
    >>> ax = torchep.plots.pair_field(report)
    >>> ax.get_xlabel()
    'Distance'
    """
    ax = axes.prepared(ax)
    distances, values = report.curves.pair_distances, report.curves.pair_field
    if distances is None or values is None:
        return axes.unavailable(ax, "No pair field")
    names = report.settings.get("species")
    names = names if isinstance(names, list) and len(names) == len(values) else range(len(values))
    ax.axhline(0, color=GREY, lw=0.6)
    parts = [("away", "--"), ("anticlockwise", "-")][: report.data.dimensions]
    for part, (words, line) in enumerate(parts):
        for number, (i, j) in enumerate(np.ndindex(values.shape[:2])):
            colour = (ORANGE, BLUE)[part] if len(values) == 1 else f"C{number}"
            ax.plot(distances, values[i, j, part], line, color=colour, lw=1.4)
            if len(values) > 1 and part == 0:
                name = axes.drawable_text(f"{names[i]} by {names[j]}", 16).replace("$", r"\$")
                ax.plot([], [], color=colour, label=f" {name}")
        ax.plot([], [], line, color=(ORANGE, BLUE)[part] if len(values) == 1 else INK, label=words)
    ax.set(xlabel="Distance", ylabel=f"Pair field [{K_B} per length]", xlim=(0, distances.max()))
    axes.linear(ax.xaxis, ax.yaxis)
    axes.legend(ax)
    return ax
