"""The paper's three estimators on simulated beads, set as the authors' published code sets them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from experiments._common import BLUE, GREEN, ORANGE, mean_and_error
from torchep import BeadSpring, paper

DT, WINDOW, T_HOT = 0.005, 1.0, 250.0
STYLES = {
    "spatial": {"color": BLUE, "marker": "o", "label": "spatial"},
    "temporal": {"color": ORANGE, "marker": "s", "label": "temporal"},
    "tur": {"color": GREEN, "marker": "^", "label": "TUR, kernel force"},
}


def chain(beads: int, ratio: float) -> BeadSpring:
    return BeadSpring(beads, t_hot=T_HOT, t_cold=T_HOT * ratio)


def trajectory(system: BeadSpring, duration: float, seed: int) -> Tensor:
    return system.simulate(round(duration / DT) + 1, DT, seed=seed, method="exact")


def along_trajectory(system: BeadSpring, x: Tensor, scale: float = 1.0) -> dict[str, float]:
    """The temporal and TUR estimates. The windows tile ``x``, so their mean is the temporal one."""
    force = paper.kernel_force(x, DT, bandwidth_scale=scale, diffusion=system.diffusion)
    tur = paper.tur_estimate(x, DT, window=WINDOW, force=force)
    return {"temporal": tur.mean, "tur": tur.value}


def repeated(system: BeadSpring, duration: float, runs: int) -> dict[str, np.ndarray]:
    """Each estimator's value in ``runs`` independent trajectories; spatial for two beads only."""
    rows = []
    for seed in range(runs):
        x = trajectory(system, duration, seed)
        rows.append(along_trajectory(system, x))
        if system.dimensions == 2:
            rows[-1]["spatial"] = paper.spatial_estimate(x, DT, diffusion=system.diffusion).value
    return {name: np.array([row[name] for row in rows]) for name in STYLES if name in rows[0]}


def plot_means(axes: Axes, places: Any, samples: list[np.ndarray], **style: Any) -> dict[str, Any]:
    """Draw the mean of each sample with its standard error, and return those numbers."""
    mean, error = np.transpose([mean_and_error(sample) for sample in samples])
    axes.errorbar(places, mean, error, capsize=2, markersize=4, linewidth=1, **style)
    return {"mean": mean, "stderr": error, "runs": [len(sample) for sample in samples]}
