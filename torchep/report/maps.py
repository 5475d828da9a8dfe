"""Plots over the coordinates: the learned field and the dissipation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import gaussian_filter

from torchep.report import axes, wording
from torchep.report.axes import BLUE, GREY, K_B, ORANGE
from torchep.report.field_samples import bin_centres, sampled_curves
from torchep.results import DissipationMap, Result

_ARROWS_ACROSS = 18
# A field is drawn only where this share of the data lies: elsewhere it is extrapolation.
_SUPPORT = 0.98
# The true force is broad and pale, so that it shows behind a learned field that matches it.
_ARROW_SHAPES: dict[str, dict[str, Any]] = {
    ORANGE: {
        "width": 0.012,
        "headwidth": 2.6,
        "headlength": 2.4,
        "headaxislength": 2.2,
        "alpha": 0.55,
    },
    BLUE: {"width": 0.0045, "headwidth": 4, "headlength": 4.5, "headaxislength": 4},
}
_DENSITY = LinearSegmentedColormap.from_list("density", ["#ffffff", "#a9b4c0"])
_SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#0b3558", "#4a90c2", "#ffffff", "#ea8a4a", "#7a1220"], N=255
)


def field(report: Result, ax: Axes | None = None) -> Axes:
    """Plot the learned field over the density of the positions.

    At the default window, the field estimates the thermodynamic force, which points along the mean
    flow where diffusion is the same in all directions. After ``Report.compared_with``, the true
    force is drawn on the same scale. A field of more than two coordinates is cut through the mean
    position. The plot is drawn on ``ax``, or on a new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> ax = torchep.plots.field(report)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x1', 'x2')
    """
    ax = axes.prepared(ax)
    curves = sampled_curves(report)
    if (grid := curves.map) is None or report.per_unit is not None:
        return axes.unavailable(ax, "No field")
    true = curves.force_samples, ORANGE, "true force"
    learned = curves.field_samples, BLUE, "learned field"
    layers: list[Any] = [layer for layer in (true, learned) if layer[0] is not None]
    density = _smoothed(report, grid, grid.density)
    if density.ndim == 2:
        ax.imshow(density.T, cmap=_DENSITY, vmin=0, **_placing(ax, grid))
        _arrows(ax, grid, _supported(density), layers)
    else:
        (x,) = bin_centres(grid)
        _shade(ax, grid, density)
        for samples, colour, label in layers:
            y = np.where(_supported(density), samples[:, 0], np.nan)
            ax.plot(x, y, color=colour, lw=1.5, label=label)
        _rest_on_zero(ax)
        ax.set_ylabel(f"Field [{K_B} per length]")
    return _framed(ax, report, grid)


def dissipation(report: Result, ax: Axes | None = None) -> Axes:
    """Plot where in space the held-out current is produced.

    The colour is the local rate, in k_B per unit time and area, smoothed over one bin. Contours
    enclose a half and nine tenths of the probability. One coordinate gives a curve in place of an
    image. The map is noisy, so single bins can be negative. The plot is drawn on ``ax``, or on a
    new figure, and its axes are returned.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> report = torchep.estimate(x, dt=0.02)
    >>> ax = torchep.plots.dissipation(report)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x1', 'x2')
    """
    ax = axes.prepared(ax)
    if (grid := report.curves.map) is None:
        return axes.unavailable(ax, "No dissipation map")
    rate = _smoothed(report, grid, grid.dissipation)
    density = _smoothed(report, grid, grid.density)
    if rate.ndim == 1:
        _shade(ax, grid, density)
        ax.plot(*bin_centres(grid), rate, color=BLUE, lw=1.5, label="held out")
        _rest_on_zero(ax)
        ax.set_ylabel(axes.rate_label("Rate per length", report))
        return _framed(ax, report, grid)
    label = axes.rate_label("Rate per area", report)
    signed_image(ax, rate.T, label, **_placing(ax, grid))
    levels = sorted({_level(density, share) for share in (0.5, 0.9)} - {density.min()})
    if levels:
        x, y = bin_centres(grid)
        ax.contour(x, y, density.T, levels, colors="black", linewidths=0.5, alpha=0.45)
    return _framed(ax, report, grid)


def signed_image(ax: Axes, rate: np.ndarray, label: str, **placing: Any) -> None:
    """Draw (rows, columns) values in colours that are white at zero, with a colour bar."""
    reach = np.abs(rate).max() or 1.0
    image = ax.imshow(rate, cmap=_SIGNED, vmin=-reach, vmax=reach, **placing)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.045, 1)))
    bar.ax.set_ylim(min(rate.min(), 0), rate.max() if rate.max() > 0 else reach)
    # Beside a wide image the bar is short, and its label would run into its power of ten.
    bar.set_label(label, labelpad=14 if rate.shape[1] > 1.5 * len(rate) else None)
    bar.outline.set_linewidth(0.5)  # type: ignore[operator]
    axes.linear(bar.ax.yaxis)
    bar.ax.yaxis.set_offset_position("left")


def _smoothed(report: Result, grid: DissipationMap, values: np.ndarray) -> np.ndarray:
    """Both kinds of boundary keep the integral as it is."""
    period = report.settings.get("period")
    known = isinstance(period, list | tuple) and len(period) > max(grid.coordinates)
    periods: Any = period if known else [period] * report.data.dimensions
    modes = ["wrap" if periods[i] else "reflect" for i in grid.coordinates]
    return gaussian_filter(np.where(np.isfinite(values), values, 0.0), 1.0, mode=modes)


def _level(density: np.ndarray, share: float) -> float:
    """The density above which ``share`` of the data lies."""
    ordered = np.sort(np.abs(density), axis=None)[::-1]
    total = np.cumsum(ordered)
    return float(ordered[np.searchsorted(total, share * total[-1])])


def _supported(density: np.ndarray) -> np.ndarray:
    return density >= min(_level(density, _SUPPORT), 0.05 * density.max())


def _placing(ax: Axes, grid: DissipationMap) -> dict[str, Any]:
    x, y = grid.edges
    ax.set_box_aspect(1)
    extent = (x[0], x[-1], y[0], y[-1])
    return {"origin": "lower", "extent": extent, "aspect": "auto", "interpolation": "bilinear"}


def _shade(ax: Axes, grid: DissipationMap, density: np.ndarray) -> None:
    """The density behind a curve, on a scale of its own."""
    (edges,), (centres,) = grid.edges, bin_centres(grid)
    x = np.concatenate([edges[:1], centres, edges[-1:]])
    height = 0.9 * np.pad(density, 1, "edge") / (density.max() or 1)
    transform = ax.get_xaxis_transform()
    ax.fill_between(x, height, color=GREY, alpha=0.2, lw=0, transform=transform, label="density")
    ax.axhline(0, color=GREY, lw=0.6)


def _rest_on_zero(ax: Axes) -> None:
    if not any((np.asarray(line.get_ydata()) < 0).any() for line in ax.lines):
        ax.set_ylim(bottom=0)


def _arrows(
    ax: Axes, grid: DissipationMap, supported: np.ndarray, layers: list[tuple[np.ndarray, str, str]]
) -> None:
    every = max(round(max(supported.shape) / _ARROWS_ACROSS), 1)
    chosen = np.zeros_like(supported)
    i, j = (((n - 1) % every + 1) // 2 for n in supported.shape)
    # The outermost bins also count whatever lies beyond them.
    chosen[i or every : -1 : every, j or every : -1 : every] = True
    chosen &= supported
    if not layers or not chosen.any():
        return
    x, y = (values[chosen] for values in np.meshgrid(*bin_centres(grid), indexing="ij"))
    # A field multiplies steps. Times the axes' spans it is free of units, and its product with a
    # step as drawn on the page is proportional to that step's current.
    spans = np.array([edges[-1] - edges[0] for edges in grid.edges])
    vectors = [np.nan_to_num(s[chosen] * spans, posinf=0, neginf=0) for s, _, _ in layers]
    typical = max(np.quantile(np.hypot(*v.T), 0.9) for v in vectors) or 1.0
    spacing = every / max(supported.shape)
    for v, (_, colour, label) in zip(vectors, layers, strict=True):
        ax.quiver(
            x,
            y,
            *(v / typical).T,
            color=colour,
            pivot="middle",
            scale=1 / (1.3 * spacing),
            scale_units="width",
            label=label,
            **_ARROW_SHAPES[colour],
        )


def _framed(ax: Axes, report: Result, grid: DissipationMap) -> Axes:
    for name, index, edges in zip("xy", grid.coordinates, grid.edges, strict=False):
        axes.label_as_text(getattr(ax, f"{name}axis"), wording.coordinate(report, index))
        ax.set(**{f"{name}lim": (edges[0], edges[-1])})
    return axes.finished(ax)
