"""Figure 4: how tight the TUR bound is, and how fast each estimator converges."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments._common import BLUE, RED, main, new_figure
from experiments._estimators import STYLES, chain, plot_means, repeated
from torchep import exact_values
from torchep.exact import Lattice, metropolis


class Size(NamedTuple):
    runs: dict[int, dict[int, int]]  # by beads, then by duration
    ratios: int
    searched: tuple[float, ...]
    sites: int
    search_steps: int


_TEN = dict.fromkeys((12, 120, 1200, 12_000), 10)
SIZES = {
    "tiny": Size({2: {6: 2}, 5: {3: 2, 6: 2}}, 2, (0.1,), 16, 10),
    "default": Size(
        {2: {**_TEN, 12_000: 3}, 5: {12: 10, 120: 4, 1200: 4}}, 10, (0.1, 0.2, 0.3, 0.5), 100, 500
    ),
    "paper": Size({2: _TEN, 5: _TEN}, 19, tuple(i / 10 for i in range(1, 10)), 200, 500),
}


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """Exact values against the temperature ratio, and each estimate over its own limit."""
    figure, numbers = new_figure(10.5, 6.2), {}
    for row, beads in zip(figure.subplots(2, 3), (2, 5), strict=True):
        part = {"exact": _exact(row[0], beads, SIZES[size])}
        for axes, ratio in zip(row[1:], (0.1, 0.5), strict=True):
            part[f"ratio_{ratio}"] = _convergence(axes, beads, ratio, SIZES[size].runs[beads])
        row[1].legend()
        numbers[f"beads_{beads}"] = part
    return figure, numbers


def _exact(axes: Axes, beads: int, size: Size) -> dict[str, Any]:
    ratios = np.linspace(0.1, 0.95, size.ratios)
    values = [exact_values(chain(beads, ratio)) for ratio in ratios]
    rates, bounds = np.array([(v.entropy_production, v.tur_force) for v in values]).T
    axes.plot(ratios, rates, color=RED, label="$\\dot S$")
    axes.plot(ratios, bounds, "k--", label="TUR bound, force")
    numbers = {"ratios": ratios, "entropy_production": rates, "tur_force_share": bounds / rates}
    if beads == 2:
        systems = [chain(beads, ratio) for ratio in size.searched]
        found = [
            metropolis(Lattice(s, size.sites), s.force(), steps=size.search_steps).bounds[-1]
            for s in systems
        ]
        axes.plot(size.searched, found, "o", color=BLUE, markersize=4, label="TUR bound, searched")
        shares = [b / s.entropy_production for b, s in zip(found, systems, strict=True)]
        numbers |= {"searched_ratios": size.searched, "searched_share": shares}
    axes.set(title=f"{beads} beads", xlabel="$T_c / T_h$", ylabel="$k_B$ per unit time")
    axes.legend()
    return numbers


def _convergence(axes: Axes, beads: int, ratio: float, runs: dict[int, int]) -> dict[str, Any]:
    system, durations = chain(beads, ratio), list(runs)
    exact = exact_values(system)
    results = [repeated(system, duration, count) for duration, count in runs.items()]
    numbers: dict[str, Any] = {"durations": durations}
    for name in results[0]:
        limit = exact.tur_force if name == "tur" else exact.entropy_production
        shares = [result[name] / limit for result in results]
        numbers[name] = plot_means(axes, durations, shares, **STYLES[name])
    axes.axhline(1, color=RED, linewidth=1)
    axes.set(title=f"{beads} beads, $T_c / T_h$ = {ratio}", xscale="log", yscale="log")
    axes.set(xlabel="duration $\\tau$", ylabel="estimate / its limit")
    return numbers


if __name__ == "__main__":
    main("figure4", make)
