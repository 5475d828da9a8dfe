"""Supplementary Figure 2: the tightness of the bound is no function of the rate alone."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments._common import main, new_figure
from torchep import BeadSpring
from torchep.exact.affine import affine_cumulants

POINTS = {"tiny": 4, "default": 41, "paper": 101}


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """The rate and TUR(F)/S of two beads, against the temperature and spring ratios."""
    ratios, walls = np.linspace(0.05, 0.95, POINTS[size]), np.geomspace(0.1, 10, POINTS[size])
    systems = [[BeadSpring(2, 1.0, r, spring=1.0, wall_spring=k) for r in ratios] for k in walls]
    rate = np.array([[system.entropy_production for system in row] for row in systems])
    bound = np.array([[affine_cumulants(s, s.force()).bound for s in row] for row in systems])
    tightness = bound / rate
    closed_form = (1 - ratios) ** 2 / (2 * (walls[:, None] + 1) * ratios)

    figure = new_figure(9, 3.7)
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, values, levels, title in (
        (left, rate, [0.001, 0.01, 0.03, 0.1, 0.3, 1, 3], "(a) $\\dot S$, in $k_B k_2 / \\gamma$"),
        (right, tightness, [0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.99, 0.999], "(b) TUR(F) / $\\dot S$"),
    ):
        norm = "log" if axes is left else "linear"
        figure.colorbar(axes.pcolormesh(ratios, walls, values, norm=norm, cmap="YlGn", alpha=0.6))
        axes.set(title=title, xlabel="$T_c / T_h$", yscale="log", ylim=(0.1, 10))
        axes.contour(ratios, walls, values, levels, colors="black", linewidths=0.7).clabel(fmt="%g")
    left.set_ylabel("$k_1 / k_2$")
    return figure, {
        "largest_relative_error_of_rate": abs(rate / closed_form - 1).max(),
        "temperature_ratios": ratios,
        "spring_ratios": walls,
        "entropy_production": rate,
        "tightness": tightness,
    }


if __name__ == "__main__":
    main("figure_s2", make)
