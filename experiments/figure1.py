"""Figure 1: the two-bead model's steady state."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments._common import BLUE, RED, main, new_figure
from torchep import BeadSpring

POINTS = {"tiny": 61, "default": 301, "paper": 301}


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """The model, its density and current, and its local entropy production, in closed form."""
    system = BeadSpring(beads=2, t_hot=250.0, t_cold=25.0)
    x1, x2 = (np.linspace(-edge, edge, POINTS[size]) for edge in (75, 36))
    grid = torch.tensor(np.stack(np.meshgrid(x1, x2), -1))
    density, dissipation = system.density(grid).numpy(), system.dissipation(grid).numpy()

    figure = new_figure(10.5, 3.1)
    model, steady, local = figure.subplots(1, 3, width_ratios=[0.6, 1, 1])
    along = np.linspace(0, 3, 600)
    model.plot(along, 0.06 * np.sin(16 * np.pi * along), color="0.4", linewidth=1)
    model.vlines([0, 3], -0.4, 0.4, color="black", linewidth=4)
    model.scatter([1, 2], [0, 0], 600, [RED, BLUE], zorder=3)
    for place, label in ((1, "$x_1$\n$T_h$"), (2, "$x_2$\n$T_c$")):
        model.text(place, -0.25, label, ha="center", va="top")
    model.set(title="(a) $T_h = 250$, $T_c = 25$", ylim=(-1, 1))
    model.set_axis_off()
    for axes, values, colours, title in (
        (steady, density, "Blues", "(b) Density and current"),
        (local, dissipation, "Oranges", "(c) Local entropy production"),
    ):
        figure.colorbar(axes.pcolormesh(x1, x2, values, cmap=colours, shading="gouraud"))
        axes.set(title=title, xlabel="$x_1$", ylabel="$x_2$", xlim=(-40, 40), ylim=(-20, 20))
    arrows = grid[:: POINTS[size] // 30, :: POINTS[size] // 30].reshape(-1, 2)
    steady.quiver(*arrows.T, *system.current(arrows).T, angles="xy", scale_units="xy", scale=2e-3)

    cell = (x1[1] - x1[0]) * (x2[1] - x2[0])
    return figure, {
        "covariance": system.covariance,
        "entropy_production": system.entropy_production,
        "integrated_density": density.sum() * cell,
        "integrated_dissipation": dissipation.sum() * cell,
    }


if __name__ == "__main__":
    main("figure1", make)
