"""Placing Gaussians where the data is."""

import numpy as np
from scipy.spatial.distance import cdist

_POINTS = 2048
_ROUNDS = 4


def place_centres(z: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres (count, inputs) and widths (count,) that cover the positions ``z``.

    Farthest-point seeds reach the tails, where currents are often strong; a few rounds of k-means
    then pull them in from outliers. Nothing is random, so a change of units changes nothing.
    """
    points = z[:: max(len(z) // max(_POINTS, 8 * count), 1)]
    seeds = [int(np.square(points - points.mean(0)).sum(1).argmin())]
    distance = np.full(len(points), np.inf)
    for _ in range(count - 1):
        np.minimum(distance, cdist(points[seeds[-1:]], points, "sqeuclidean")[0], out=distance)
        seeds.append(int(distance.argmax()))
    centres = points[seeds]
    for _ in range(_ROUNDS):
        nearest = cdist(points, centres, "sqeuclidean").argmin(1)
        sums = centres.copy()
        np.add.at(sums, nearest, points)
        centres = sums / (np.bincount(nearest, minlength=count) + 1)[:, None]
    if count < 3:
        return centres, np.ones(count)
    spacing = np.sort(cdist(centres, centres), 1)[:, 1:3].mean(1)
    typical = max(float(np.median(spacing)), 1e-2)
    return centres, 0.8 * np.clip(spacing, typical / 2, 2 * typical)
