"""The picture of a sweep: each figure's mean over seeds against the first swept value."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchep.atomic import atomic_path
from torchep.report.formatting import spelled
from torchep.sweeps.tables import Row, grouped, label, summary_of, varied_keys, version_note

MAX_PANELS = 24
_SERIES = {
    "entropy_production": ("entropy production", "o", "#0072B2"),
    "tur_bound": ("held-out TUR ratio", "s", "#D55E00"),
    "kernel_temporal": ("kernel temporal", "^", "#009E73"),
    "exact.entropy_production": ("exact rate", "_", "black"),
}
# The outline around a mean rate whose verdict is not "estimate".
_RESERVATIONS = {"lower_bound": ("^", "black"), "doubtful": ("o", "#CC0000")}


def plot_summary(rows: list[Row], folder: Path) -> None:
    figure = summary_figure(rows)
    for suffix in ("png", "pdf"):
        with atomic_path(folder / f"summary.{suffix}") as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(scratch, format=suffix, dpi=150)


def summary_figure(rows: list[Row]) -> Any:
    """One panel for each combination of the other swept values."""
    from matplotlib.figure import Figure

    across, *others = varied_keys(rows) or ["seed"]
    panels = grouped(rows, others)
    shown = panels[:MAX_PANELS]
    columns = min(len(shown), 3)
    lines = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(max(4.2 * columns, 5.6), 3.4 * lines + 0.7), layout="constrained")
    for index, panel in enumerate(shown):
        axes = figure.add_subplot(lines, columns, index + 1)
        _draw(axes, [summary_of(group, [across]) for group in grouped(panel, [across])], across)
        title = ", ".join(f"{key} = {label(panel[0][key], 32)}" for key in others)
        axes.set_title(title, fontsize="medium", parse_math=False)
    note = "Mean over seeds, with its standard error" if across != "seed" else "Each seed"
    if len(panels) > len(shown):
        note += f" (the first {len(shown)} of {len(panels)} combinations)"
    figure.suptitle("\n".join([note, *version_note(rows)]), fontsize="medium", parse_math=False)
    entries = {
        name: handle
        for axes in figure.axes
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=2 * columns, frameon=False
        )
    return figure


def _draw(axes: Any, summaries: list[Row], across: str) -> None:
    numeric = across != "seed" and all(type(row[across]) in (int, float) for row in summaries)
    if numeric:
        summaries = sorted(summaries, key=lambda row: row[across])
        x = [row[across] for row in summaries]
        if x[0] > 0 and x[-1] >= 30 * x[0]:
            axes.set_xscale("log")
    else:
        x = list(range(len(summaries)))
        labels = [label(row[across], 32) for row in summaries]
        tilt = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 40 else {}
        axes.set_xticks(x, labels, parse_math=False, **tilt)
        axes.set_xlim(-0.5, len(x) - 0.5)
    for name, (legend, marker, colour) in _SERIES.items():
        if any(row[f"{name}.count"] for row in summaries):
            pairs = [(row[f"{name}.mean"], row[f"{name}.stderr"]) for row in summaries]
            mean, error = np.array(pairs, float).T
            style = {"marker": marker, "color": colour, "linestyle": "-" if numeric else "none"}
            size = 16 if marker == "_" else 5
            axes.errorbar(x, mean, error, label=legend, markersize=size, linewidth=1, **style)
    for verdict, (marker, colour) in _RESERVATIONS.items():
        if marked := [i for i, row in enumerate(summaries) if row["verdict"] == verdict]:
            rates = [summaries[i]["entropy_production.mean"] for i in marked]
            points = [x[i] for i in marked], rates
            axes.plot(*points, marker, ms=13, mfc="none", mec=colour, label=spelled(verdict))
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel("rate (k$_B$ per time unit)")
