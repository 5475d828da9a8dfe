"""A figure that the paper lacks: learned, cross-validated fields beside its three estimators."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments._common import PURPLE, RED, main, new_figure
from experiments._estimators import DT, STYLES, T_HOT, chain, plot_means, repeated
from torchep import InputError
from torchep.sweeps import run_sweep

Point = tuple[int, float]  # a duration and a temperature ratio
Samples = dict[str, np.ndarray]


class Size(NamedTuple):
    """Durations are scanned at the first ratio, and ratios at the duration ``fixed``."""

    durations: tuple[int, ...]
    ratios: tuple[float, ...]
    fixed: int
    runs: dict[str, int]
    overrides: dict[str, int]


SIZES = {
    "tiny": Size(
        (12,),
        (0.1,),
        12,
        {"paper": 2, "gaussian": 2, "mlp": 2},
        {"training.max_epochs": 1, "launcher.workers": 1},
    ),
    "default": Size(
        (12, 120, 1200), (0.1, 0.3, 0.5), 1200, {"paper": 10, "gaussian": 10, "mlp": 2}, {}
    ),
    "paper": Size(
        (12, 120, 1200, 12_000),
        (0.1, 0.3, 0.5, 0.7, 0.9),
        1200,
        {"paper": 10, "gaussian": 10, "mlp": 10},
        {},
    ),
}
FAMILIES = {"gaussian": ("Gaussian basis", "black", "D"), "mlp": ("MLP", PURPLE, "v")}
COLUMNS = {
    "estimate": "entropy_production.value",
    "held_out": "tur_bound.value",
    "training": "tur_bound.train_value",
}


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """Two beads: every estimate against duration and temperature ratio, and training ratios."""
    plan = SIZES[size]
    scans = {
        "duration": [(duration, plan.ratios[0]) for duration in plan.durations],
        "ratio": [(plan.fixed, ratio) for ratio in plan.ratios],
    }
    points = list(dict.fromkeys(scans["duration"] + scans["ratio"]))
    results = {(t, r): repeated(chain(2, r), t, plan.runs["paper"]) for t, r in points}
    for family in FAMILIES:
        learned = _sweep(family, plan.durations, plan.ratios[:1], plan)
        learned |= _sweep(family, (plan.fixed,), plan.ratios[1:], plan)
        for point, samples in learned.items():
            results[point] |= samples

    figure, numbers = new_figure(9.5, 6.6), {}
    panels = figure.subplots(2, 2, sharex="col")
    for column, (name, scan) in enumerate(scans.items()):
        shares = [
            {key: v / chain(2, r).entropy_production for key, v in results[t, r].items()}
            for t, r in scan
        ]
        places = [point[column] for point in scan]
        numbers[name] = {"places": places, **_draw(*panels[:, column], places, shares)}
    panels[0, 0].set(title=f"$T_c / T_h$ = {plan.ratios[0]}", ylabel="estimate / $\\dot S$")
    panels[0, 1].set(title=f"$\\tau$ = {plan.fixed}")
    panels[1, 0].set(xscale="log", xlabel="duration $\\tau$", ylabel="TUR ratio / $\\dot S$")
    panels[1, 1].set(xlabel="$T_c / T_h$")
    for axes in panels[:, 0]:
        axes.legend()
    return figure, numbers


def _sweep(
    family: str, durations: tuple[int, ...], ratios: tuple[float, ...], plan: Size
) -> dict[Point, Samples]:
    """``torchep.estimate`` on the very trajectories that the paper's estimators get."""
    points = {(round(t / DT) + 1, T_HOT * r): (t, r) for t in durations for r in ratios}
    if not points:
        return {}
    steps, temperatures = (sorted(set(values)) for values in zip(*points, strict=True))
    config = {
        "system": {"kind": "beads", "beads": 2, "t_hot": T_HOT},
        "simulation": {"steps": steps[0], "dt": DT, "method": "exact"},
        "field": family,
        "kernel": False,
        "sweep": {
            "simulation.steps": steps,
            "system.t_cold": temperatures,
            "seed": list(range(plan.runs[family])),
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = run_sweep(config, Path(folder) / family, overrides=plan.overrides)
    if failed := [row["error"] for row in rows if row.get("error")]:
        raise InputError(f"A trial with the field {family} failed: {failed[0]}")
    return {
        point: {
            f"{family}_{name}": np.array(
                [r[column] for r in rows if (r["simulation.steps"], r["system.t_cold"]) == key],
                dtype=float,
            )
            for name, column in COLUMNS.items()
        }
        for key, point in points.items()
    }


def _draw(top: Axes, bottom: Axes, places: list[float], shares: list[Samples]) -> dict[str, Any]:
    lines = {name: (top, style) for name, style in STYLES.items()}
    for family, (label, colour, marker) in FAMILIES.items():
        style = {"color": colour, "marker": marker}
        hollow = {"linestyle": "--", "markerfacecolor": "white"}
        lines[f"{family}_estimate"] = top, {**style, "label": f"{label}, cross-fitted"}
        lines[f"{family}_held_out"] = bottom, {**style, "label": f"{label}, held out"}
        lines[f"{family}_training"] = bottom, {**style, **hollow, "label": f"{label}, training"}
    for axes in (top, bottom):
        axes.axhline(1, color=RED, linewidth=1)
    return {
        name: plot_means(axes, places, [share[name] for share in shares], **style)
        for name, (axes, style) in lines.items()
    }


if __name__ == "__main__":
    main("figure_cross_validated", make)
