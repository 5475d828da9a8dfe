"""Figure S1: the error of the temporal and TUR estimates against the bandwidth."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments._common import RED, main, new_figure
from experiments._estimators import STYLES, along_trajectory, chain, plot_means, trajectory
from torchep import exact_values

# Duration, runs, and multiples of the paper's bandwidth.
SIZES = {
    "tiny": (6, 2, (1.0, 3.0)),
    "default": (1200, 6, (1.0, 1.4, 1.8, 2.2, 2.6, 3.0)),
    "paper": (1200, 100, (0.6, 1.0, 1.4, 1.8, 2.2, 2.6, 3.0)),
}


def make(size: str) -> tuple[Figure, dict[str, Any]]:
    """Five beads: each estimate's mean squared error, and its mean over its own limit."""
    duration, runs, scales = SIZES[size]
    system = chain(5, 0.1)
    exact = exact_values(system)
    results = []
    for seed in range(runs):
        x = trajectory(system, duration, seed)
        results.append([along_trajectory(system, x, scale) for scale in scales])

    figure = new_figure(8.5, 3.5)
    errors, means = figure.subplots(1, 2)
    numbers: dict[str, Any] = {"duration": duration, "scales": scales}
    for name, limit in (("temporal", exact.entropy_production), ("tur", exact.tur_force)):
        values = np.array([[result[name] for result in run] for run in results]).T
        numbers[name] = {
            "squared_error": plot_means(errors, scales, (values - limit) ** 2, **STYLES[name]),
            "share_of_limit": plot_means(means, scales, values / limit, **STYLES[name]),
        }
    means.axhline(1, color=RED, linewidth=1)
    for axes, label in ((errors, "mean squared error"), (means, "estimate / its limit")):
        axes.set(xlabel="bandwidth / the paper's rule", ylabel=label, yscale="log")
    errors.legend()
    return figure, numbers


if __name__ == "__main__":
    main("figure_s1", make)
