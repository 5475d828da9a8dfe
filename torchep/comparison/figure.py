"""The picture of a comparison: each recording as a point, or the stretches as a curve."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchep.comparison.wording import p_text
from torchep.report.axes import BLUE, GREY, INK, K_B, ORANGE, SIZE, drawable_text, legend, linear
from torchep.report.figure_files import saved, styled
from torchep.report.formatting import spelled
from torchep.sweeps.tables import Row, grouped

_MARKS: dict[str, dict[str, Any]] = {
    "estimate": {"marker": "o", "color": BLUE},
    "lower_bound": {"marker": "^", "color": BLUE},
    "doubtful": {"marker": "o", "color": ORANGE, "markerfacecolor": "white"},
}
_RESERVATIONS = {"between_bounds": " (bounds)", "doubtful": " (doubtful)"}
_MOST_BRACKETS = 3


def files(document: Row, kinds: tuple[str, ...]) -> dict[str, bytes]:
    width = np.clip(1.3 * len(document["groups"]), 1.15 * SIZE[0], 6 * SIZE[0])
    with styled():
        figure = Figure(figsize=(width, 1.1 * SIZE[1]), layout="constrained")
        draw(document, figure.add_subplot())
        return {kind: saved(figure, kind) for kind in kinds}


def draw(document: Row, ax: Axes) -> Axes:
    table, settings = document["table"], document["settings"]
    x = _curve(document, ax) if settings["segment"] else _groups(document, ax)
    for verdict, style in _MARKS.items():
        if (chosen := np.array([row["verdict"] == verdict for row in table])).any():
            [y] = _columns(table, "value")
            ax.plot(x[chosen], y[chosen], ls="none", ms=4.5, label=spelled(verdict), **style)
    if "control_value" in table[0]:
        [y] = _columns(table, "control_value")
        ax.plot(x, y, "x", color=GREY, ms=4, label="reversible control")
    for line in ax.lines:
        line.set_clip_on(False)
    ax.set_ylim(bottom=0)
    linear(ax.yaxis)
    unit = drawable_text(settings["unit"], 40).replace("$", "").replace("k_B", K_B)
    ax.set_ylabel("entropy production" + " \n"[len(settings["unit"]) > 20] + f"[{unit}]")
    legend(ax)
    return ax


def _columns(rows: list[Row], *names: str) -> np.ndarray:
    return np.array([[row[name] for row in rows] for name in names], float)


def _curve(document: Row, ax: Axes) -> np.ndarray:
    names = "start", "stop", "value", "ci95_low", "ci95_high"
    start, stop, value, low, high = _columns(document["table"], *names)
    edges, unit = np.column_stack([start, stop]).ravel(), document["settings"]["time_unit"]
    ax.fill_between(edges, low.repeat(2), high.repeat(2), color=BLUE, alpha=0.16, lw=0)
    ax.plot((start + stop) / 2, value, color=BLUE, lw=1.2)
    ax.set_xlim(start[0], stop[-1])
    ax.set_xlabel(drawable_text(f"time [{unit}]" if unit else "time", 40), parse_math=False)
    linear(ax.xaxis)
    return (start + stop) / 2


def _groups(document: Row, ax: Axes) -> np.ndarray:
    table, groups, differences = (document[key] for key in ("table", "groups", "differences"))
    sizes = [len(rows) for rows in grouped(table, ["group"])]
    x = np.concatenate([i - 0.3 + 0.42 * (np.arange(n) + 0.5) / n for i, n in enumerate(sizes)])
    value, low, high = _columns(table, "value", "ci95_low", "ci95_high")
    ax.vlines(x, low, high, color=BLUE, alpha=0.35, lw=0.9)
    if document["settings"]["paired"]:
        ax.plot(*(v.reshape(len(groups), -1) for v in (x, value)), color=GREY, alpha=0.5, lw=0.6)
    mean, *ends = _columns(groups, "value", "ci95_low", "ci95_high")
    places = np.arange(len(groups))
    ax.vlines(places + 0.24, *ends, color=INK, lw=2)
    ax.plot(places + 0.24, mean, "_", color=INK, ms=13, mew=2, label="mean, 95% interval")
    names = [row["group"] for row in groups]
    labels = [f"{fill(drawable_text(r['group'], 48), 14)}\nn = {r['count']}" for r in groups]
    ax.set_xticks(places, labels, parse_math=False, usetex=False)
    ax.set_xlim(-0.55, len(groups) - 0.45)
    top = np.nanmax([0, *high, *ends[1]])
    tested = [row for row in differences if row["p_value"] is not None]
    for level, row in enumerate(tested if len(differences) <= _MOST_BRACKETS else ()):
        a, b = (names.index(row[key]) for key in ("reference", "group"))
        y, p = top * (1.06 + 0.11 * level), p_text(row["p_value"])
        ax.plot([a, a, b, b], y - top * np.array([0.02, 0, 0, 0.02]), color=INK, lw=0.7)
        words = f"p {'= ' * (p[0] != '<')}{p}{_RESERVATIONS.get(row['verdict'], '')}"
        ax.text((a + b) / 2, y + 0.008 * top, words, ha="center", va="bottom", size="small")
        ax.update_datalim([(a, y + 0.05 * top)])
    return x
