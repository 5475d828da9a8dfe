"""Figure 2: the spatial and temporal estimators converge to the true rate."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments._common import RED, main, new_figure
from experiments._estimators import DT, STYLES, chain, plot_means, repeated, trajectory
from torchep import paper

# Runs for each duration.
SIZES = {
    "tiny": {12: 2, 24: 2},
    "default": {12: 10, 120: 10, 1200: 10, 12_000: 5, 120_000: 2},
    "paper": {12: 10, 120: 10, 1200: 10, 12_000: 10, 120_000: 10},
}
BOX = [(-50, 50), (-20, 20)]


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """Both estimators against the trajectory's duration, and maps of the local dissipation."""
    system, durations = chain(2, 0.1), list(SIZES[size])
    rate = system.entropy_production
    results = [repeated(system, duration, runs) for duration, runs in SIZES[size].items()]
    numbers: dict[str, Any] = {"entropy_production": rate, "durations": durations}

    figure = new_figure(9.5, 4.2)
    left, right = figure.subfigures(1, 2)
    axes = left.subplots()
    for name in ("spatial", "temporal"):
        numbers[name] = plot_means(axes, durations, [r[name] for r in results], **STYLES[name])
    axes.axhline(rate, color=RED, linewidth=1, label="exact")
    axes.set(xscale="log", xlabel="duration $\\tau$", ylabel="estimate of $\\dot S$", ylim=0)
    axes.legend()

    maps = {}
    for duration in durations[:4][-3:]:
        x = trajectory(system, duration, seed=0)
        estimate = paper.spatial_estimate(x, DT, box=BOX, diffusion=system.diffusion)
        maps[f"$\\tau$ = {duration}"] = estimate.dissipation
    centres = torch.tensor(np.stack(np.meshgrid(*estimate.axes, indexing="ij"), -1))
    maps["exact"] = system.dissipation(centres).numpy()
    panels = right.subplots(2, 2, sharex=True, sharey=True)
    for panel, (title, values) in zip(panels.flat, maps.items(), strict=False):
        mesh = panel.pcolormesh(*estimate.axes, values.T, vmin=0, vmax=1.5 * maps["exact"].max())
        panel.set(title=title, xlabel="$x_1$", ylabel="$x_2$")
        panel.label_outer()
    right.colorbar(mesh, ax=panels, label="local dissipation", extend="max")
    return figure, numbers


if __name__ == "__main__":
    main("figure2", make)
