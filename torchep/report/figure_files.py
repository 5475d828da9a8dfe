"""Drawing a report's plots into files, with no pyplot and whatever the user's matplotlib style."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchep.report import charts, in_time, layouts, maps, pairs, wording
from torchep.report.axes import GREY, INK, SIZE
from torchep.results import Result

STYLE: dict[Any, Any] = {
    # STIX matches journals' type, and embeds in a PDF several times as fast as DejaVu does.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 11.5,
    "axes.linewidth": 0.7,
    "axes.edgecolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.major.width": 0.7,
    "ytick.major.width": 0.7,
    "xtick.labelsize": 10.5,
    "ytick.labelsize": 10.5,
    # Journals ask for TrueType fonts, not matplotlib's Type 3.
    "pdf.fonttype": 42,
}
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"dpi": 200, "pil_kwargs": {"compress_level": 4}},
    "pdf": {"dpi": 200, "metadata": {"CreationDate": None}},
}
# Tick labels are short in any units, so fixed margins fit, and cost half of a layout engine's time.
_WIDE = (0.16, 0.15, 0.8, 0.74)
_SQUARE = (0.19, 0.15, 0.74 * SIZE[1] / SIZE[0], 0.74)
_NAMED_ROWS = (0.3, 0.15, 0.67, 0.74)


def draw(report: Result, kinds: tuple[str, ...]) -> dict[str, bytes]:
    """The content of each plot's files by name, for the plots that have something to show."""
    files: dict[str, bytes] = {}
    with styled():
        for plot, box in _layout(report):
            figure = Figure(figsize=SIZE)
            ax = plot(report, figure.add_axes(box))
            if not ax.has_data():
                continue
            # A file travels without the page's warnings.
            if words := wording.reservation(report):
                figure.text(0.01, 0.99, words, va="top", color=GREY, size=8.5)
            if ax.images:
                ax.spines[:].set_visible(True)
            files |= {f"{plot.__name__}.{kind}": saved(figure, kind) for kind in kinds}
    return files


def styled() -> Any:
    defaults = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
    return matplotlib.rc_context(defaults | STYLE)


def saved(figure: Figure, kind: str) -> bytes:
    figure.savefig(content := io.BytesIO(), format=kind, **_SAVING[kind])
    return content.getvalue()


def _layout(report: Result) -> list[tuple[Callable[[Result, Axes], Axes], Any]]:
    grid = report.curves.map
    over_coordinates = _SQUARE if grid and len(grid.coordinates) == 2 else _WIDE
    return [
        (in_time.rate_in_time, _WIDE),
        (in_time.entropy_in_time, _WIDE),
        (in_time.entropy_distribution, _WIDE),
        (charts.estimates, _NAMED_ROWS),
        (charts.rate_by_coordinate, _NAMED_ROWS),
        (pairs.fluxes, _NAMED_ROWS),
        (charts.accumulated_current, _WIDE),
        (maps.field, over_coordinates),
        (maps.dissipation, over_coordinates),
        (layouts.rate_by_site, _SQUARE if getattr(report.curves.image, "ndim", 0) == 2 else _WIDE),
        (layouts.rate_by_pair, _SQUARE),
        (layouts.rate_by_wavenumber, _WIDE),
        (layouts.pair_field, _WIDE),
        (charts.ratio_against_window, _WIDE),
        (charts.ratio_against_lag, _WIDE),
        (charts.rate_against_memory, _WIDE),
        (charts.rate_by_frequency, _WIDE),
        (charts.training, _WIDE),
    ]
