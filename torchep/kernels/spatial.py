"""The paper's density and current on a grid, and its spatial estimator ∫ j·D⁻¹j / ρ dx."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchep.data.trajectories import Trajectories
from torchep.devices import full_precision, to_host
from torchep.errors import InputError, whole
from torchep.kernels.force import MOST_RESOLUTION, ROWS
from torchep.kernels.grid import Box, GridSum
from torchep.kernels.in_sample import central_steps, checked, diffusion_of, extent, kernel_force
from torchep.systems.parameters import box_limits

_MOST_DIMENSIONS = 3
_MOST_BINS = 2**22
# The Gaussian is cut off this many standard deviations out.
_GAUSSIAN_REACH = 5.0
_LEAST_RESOLUTION = 1.5


@dataclass(frozen=True)
class SpatialEstimate:
    """The estimated steady state at the centres of a grid's bins.

    Attributes:
        value: the entropy production rate, which is the integral of ``dissipation``.
        axes: the centres along each coordinate.
        density: (bins, ..., bins) the probability density.
        current: (bins, ..., bins, dim) the probability current.
        dissipation: (bins, ..., bins) the local rate, in k_B per unit time and volume.
    """

    value: float
    axes: tuple[np.ndarray, ...]
    density: np.ndarray
    current: np.ndarray
    dissipation: np.ndarray


@full_precision()
def spatial_estimate(
    x: Any,
    dt: float | None = None,
    *,
    kernel: str = "gaussian",
    bins: int = 100,
    box: Sequence[Sequence[float]] | None = None,
    bandwidth_scale: float = 1.0,
    diffusion: Any = None,
) -> SpatialEstimate:
    """Return the paper's spatial estimate of the rate: the integral of j · D⁻¹ j / ρ over space.

    The density ρ and the probability current j are estimated on a grid, for up to three
    coordinates. The result holds the ``value``, and ``density``, ``current`` and ``dissipation`` at
    the centres of the bins. Noise in j is squared, so the value comes out high unless the recording
    is very long. See Li et al., Nat. Commun. 10, 1666 (2019).

    Args:
        x: trajectories, as for ``torchep.estimate``.
        dt: the time between frames.
        kernel: "gaussian" is a Gaussian kernel for the density with Epanechnikov regression of
            the velocity; "histogram" takes both from the bins.
        bins: the number along each coordinate.
        box: (low, high) for each coordinate; by default, the data's range.
        bandwidth_scale: multiplies the paper's bandwidth. A histogram has none.
        diffusion: the matrix D or its diagonal. By default it is measured from the steps.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=240_000, dt=0.005)
    >>> found = torchep.paper.spatial_estimate(x, dt=0.005)
    >>> found.current.shape, 2.025 < found.value < 4  # The true rate is 2.025.
    ((100, 100, 2), True)
    """
    data = checked(x, dt)
    dim = data.dimensions
    if dim > _MOST_DIMENSIONS:
        raise InputError(
            f"A spatial average takes at most {_MOST_DIMENSIONS} coordinates, and the data has "
            f"{dim}: it needs the current everywhere, and in more dimensions a trajectory leaves "
            "almost every bin unvisited. Use temporal_estimate or torchep.estimate."
        )
    if kernel not in ("gaussian", "histogram"):
        raise InputError(f"kernel must be 'gaussian' or 'histogram', not {kernel!r}.")
    bins = whole("bins", bins, 2, int(_MOST_BINS ** (1 / dim)))
    matrix = diffusion_of(data, diffusion)
    limits = box_limits(np.column_stack(extent(data)) if box is None else box, dim)
    spacing = (limits[:, 1] - limits[:, 0]) / bins
    axes = tuple(limits[:, :1] + spacing[:, None] * (np.arange(bins) + 0.5))
    if kernel == "histogram":
        density, velocity = _histogram(data, limits, bins)
    else:
        centres = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dim)
        density, velocity = _smoothed(data, centres, bandwidth_scale, matrix)
    current = density[:, None] * velocity
    dissipation = (current * np.linalg.solve(matrix, velocity.T).T).sum(1)
    shape = (bins,) * dim
    return SpatialEstimate(
        value=float(dissipation.sum() * spacing.prod()),
        axes=axes,
        density=density.reshape(shape),
        current=current.reshape(*shape, dim),
        dissipation=dissipation.reshape(shape),
    )


def _histogram(data: Trajectories, limits: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the density and the mean velocity in each bin, ignoring frames outside the box."""
    dim, (low, high) = data.dimensions, limits.T
    sums, frames = np.zeros((bins**dim, dim + 1)), 0
    for batch in central_steps(data):
        positions, steps = (to_host(values) for values in batch)
        frames += len(positions)
        inside = ((positions >= low) & (positions <= high)).all(1)
        cells = np.minimum((positions[inside] - low) / (high - low) * bins, bins - 1).astype(int)
        values = np.column_stack([np.ones(len(cells)), steps[inside]])
        np.add.at(sums, np.ravel_multi_index(tuple(cells.T), (bins,) * dim), values)
    density = sums[:, 0] / (frames * ((high - low) / bins).prod())
    return density, sums[:, 1:] / (np.maximum(sums[:, :1], 1) * data.time_step)


def _smoothed(
    data: Trajectories, centres: np.ndarray, scale: float, diffusion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian kernel's density and the regression's velocity at ``centres``."""
    force = kernel_force(data, bandwidth_scale=scale, diffusion=diffusion)
    width = 1 / to_host(force.bandwidths.projection).diagonal()
    low, high = (np.array(extent(data)) - to_host(force.bandwidths.origin)) / width
    box = Box(low - _GAUSSIAN_REACH, high + _GAUSSIAN_REACH, force.bandwidths.circumference)
    resolution = min(box.resolution(_MOST_BINS), MOST_RESOLUTION)
    if resolution < _LEAST_RESOLUTION:
        raise InputError(
            f"The data spans {(high - low).max():.0f} bandwidths, too many for a grid. Raise "
            "bandwidth_scale, remove outliers, or use kernel='histogram'."
        )
    sums, frames = GridSum(box, resolution, 1, data.device), 0
    for positions, _ in central_steps(data):
        z = force.bandwidths(positions)
        sums.add(z, torch.ones_like(z[:1]))
        frames += len(positions)
    sums.finish(_gaussian_taps)
    batches = torch.tensor(centres, dtype=data.dtype, device=data.device).split(ROWS)
    counts = to_host(torch.cat([sums(force.bandwidths(points))[0] for points in batches]))
    forces = to_host(torch.cat([force(points) for points in batches]))
    return counts / (frames * width.prod()), forces @ diffusion


def _gaussian_taps(spacing: float) -> np.ndarray:
    """Return a Gaussian filter that has unit variance together with binning and interpolation.

    Both of those add variance, so the filter itself is a little narrower.
    """
    variance = 1 - spacing**2 / 3
    offsets = np.arange(math.ceil(_GAUSSIAN_REACH / spacing)) * spacing
    return np.exp(-(offsets**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
