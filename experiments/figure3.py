"""Figure 3: current fluctuations, from jump trajectories on the lattice."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments._common import BLUE, ORANGE, RED, main, mean_and_error, new_figure
from torchep import BeadSpring
from torchep.exact import Lattice, gillespie

# Sites along each axis, the duration of a trajectory, and their number.
SIZES = {"tiny": (16, 10, 20), "default": (200, 50, 300), "paper": (200, 100, 2000)}
JUMPS_SHOWN = 25


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """Gillespie trajectories, and their force's current against the tilted matrix's cumulants."""
    sites, duration, batch = SIZES[size]
    system = BeadSpring()
    lattice = Lattice(system, sites, box=[(-50, 50), (-20, 20)])
    weights = lattice.edge_weights(system.force())
    exact = lattice.cumulants(weights)
    times = np.linspace(0, duration, 201)
    curves = np.empty((batch, len(times)))
    for curve, track in zip(curves, gillespie(lattice, duration, batch), strict=True):
        curve[:] = track.accumulated(weights)[np.searchsorted(track.times, times, "right") - 1]
    currents = curves[:, -1] / duration

    figure = new_figure(9, 6)
    (path, close), (many, steps) = figure.subplots(2, 2)
    x = track.positions
    path.plot(*x[track.times < 10].T, color=BLUE, linewidth=0.3)
    arrows = torch.cartesian_prod(torch.linspace(-45, 45, 13), torch.linspace(-18, 18, 9))
    path.quiver(*arrows.T, *system.force()(arrows).T, color="0.4")
    path.set(title="(a) A trajectory, and d = F", xlabel="$x_1$", ylabel="$x_2$")
    close.plot(*x[:JUMPS_SHOWN].T, "o-", color=BLUE)
    close.plot(*x[0], "o", color=RED)
    close.set(title="(b) Its first jumps, from the red site", xlabel="$x_1$", ylabel="$x_2$")
    many.plot(times, curves[:20].T, color=BLUE, linewidth=0.5, alpha=0.6)
    many.plot(times, exact.mean * times, color=RED)
    many.set(title="(c) Accumulated currents", xlabel="time", ylabel="$J_F$")
    many.set_ylim(top=1.4 * curves[:20].max())
    inset = many.inset_axes((0.04, 0.62, 0.38, 0.35), yticks=[], xlabel="$j_F$")
    _, edges, _ = inset.hist(currents, 20, density=True, color=ORANGE)
    j, spread = np.linspace(edges[0], edges[-1]), exact.variance / duration
    inset.plot(
        j, np.exp(-((j - exact.mean) ** 2) / (2 * spread)) / np.sqrt(2 * np.pi * spread), RED
    )
    first = slice(JUMPS_SHOWN)
    steps.step(track.times[first], track.accumulated(weights)[first], where="post", color=BLUE)
    steps.set(title="(d) The current of those jumps", xlabel="time", ylabel="$J_F$")

    squares = duration * (currents - currents.mean()) ** 2 * batch / (batch - 1)
    numbers = {"sites": sites, "duration": duration, "trajectories": batch}
    for name, values, tilted in zip(exact._fields, (currents, squares), exact, strict=True):
        value, error = mean_and_error(values)
        numbers[name] = {"gillespie": value, "stderr": error, "tilted": tilted}
    return figure, numbers


if __name__ == "__main__":
    main("figure3", make)
