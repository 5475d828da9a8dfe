"""Figure 5: the Metropolis search for a current with a tight bound."""

from typing import Any

import torch
from matplotlib.figure import Figure

from experiments._common import BLUE, RED, main, new_figure
from torchep import BeadSpring
from torchep.exact import Lattice, metropolis

# Sites along each axis, steps in a chain, and chains from each start.
SIZES = {"tiny": (16, 20, 1), "default": (200, 500, 10), "paper": (200, 500, 10)}


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """Chains from the force and from random fields, against the best bound of any current."""
    sites, steps, chains = SIZES[size]
    system = BeadSpring()
    lattice, rate = Lattice(system, sites, box=[(-50, 50), (-20, 20)]), system.entropy_production
    numbers: dict[str, Any] = {"sites": sites, "best": lattice.best_bound() / rate}

    figure = new_figure(9.5, 4.4)
    panels = figure.subplot_mosaic([["chains", "force"], ["chains", "random"]], width_ratios=[3, 2])
    arrows = torch.cartesian_prod(torch.linspace(-36, 36, 19), torch.linspace(-16, 16, 11))
    for name, start, colour in (("force", system.force(), BLUE), ("random", None, RED)):
        searches = [metropolis(lattice, start, steps=steps, seed=seed) for seed in range(chains)]
        for search in searches:
            (line,) = panels["chains"].plot(search.bounds / rate, color=colour, linewidth=0.8)
        line.set_label("from random weights" if start is None else "from the force")
        panels[name].quiver(*arrows.T, *searches[0].field(arrows).T, color=colour)
        title = f"A last field: {searches[0].bounds[-1] / rate:.3f}"
        panels[name].set(title=title, xlabel="$x_1$", ylabel="$x_2$")
        numbers[f"from_{name}"] = {
            "first": [search.bounds[0] / rate for search in searches],
            "last": [search.bounds[-1] / rate for search in searches],
            "highest": max(search.bounds.max() for search in searches) / rate,
        }
    panels["chains"].axhline(numbers["best"], color="black", ls="--", lw=1, label="best of all")
    panels["chains"].set(xlabel="Metropolis step", ylabel="TUR bound / $\\dot S$", ylim=(0, 0.8))
    panels["chains"].legend(loc="lower right")
    return figure, numbers


if __name__ == "__main__":
    main("figure5", make)
