"""The paper's temporal and TUR estimators, which measure a force on the data that it came from."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchep.currents import FieldFunction, measured_current
from torchep.data.conversion import as_trajectories
from torchep.data.trajectories import Trajectories
from torchep.devices import full_precision, to_host
from torchep.errors import InputError, positive
from torchep.kernels.force import (
    AMPLE_RESOLUTION,
    MOST_RESOLUTION,
    ROWS,
    Bandwidths,
    KernelForce,
    check_dimensions,
    empty_sums,
    step_precision,
)
from torchep.kernels.grid import MOST_NODES, Box
from torchep.stats.ratio import tur_ratio
from torchep.systems.parameters import diffusion_matrix

_SAMPLE_FRAMES = 2**16
_MAD_OF_NORMAL = 0.6745
# Cells per bandwidth. A coarser grid misses the kernel's peak, which sets the in-sample bias.
_LEAST_RESOLUTION = 2.7


class TurEstimate(NamedTuple):
    """``value`` is 2 mean² / variance, from the current's mean and variance per unit time."""

    value: float
    mean: float
    variance: float


def checked(x: Any, dt: float | None) -> Trajectories:
    """Convert ``x`` to trajectories, and refuse those that the paper's kernels cannot take."""
    data = as_trajectories(x, dt)
    if any(data.period):
        raise InputError("The paper's kernels do not handle angles. Use torchep.estimate.")
    if np.maximum(data.lengths - 2, 0).sum() < 10:
        raise InputError(
            "Too little data: at least 10 frames need a neighbour on each side. Record longer."
        )
    return data


def central_steps(data: Trajectories) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield batches of the inner frames x_i, and of their steps (x_{i+1} - x_{i-1}) / 2."""
    last_step, last_segment = None, -1
    for chunk in data.chunks():
        before, after = chunk.pairs()
        steps, segments = after - before, np.repeat(chunk.segments, chunk.lengths - 1)
        # A chunk may begin inside a segment, whose last step is then carried over.
        earlier = torch.cat([steps[:1] if last_step is None else last_step, steps[:-1]])
        inner = np.flatnonzero(np.diff(segments, prepend=last_segment) == 0)
        last_step, last_segment = steps[-1:], segments[-1]
        central = (earlier + steps) / 2
        for rows in torch.as_tensor(inner, device=data.device).split(ROWS):
            yield before.index_select(0, rows), central.index_select(0, rows)


@full_precision()
def bandwidth(x: Any, dt: float | None = None) -> np.ndarray:
    """Return the paper's bandwidth for each coordinate, from the rule of Bowman and Azzalini.

    For N frames in d dimensions it is σ (4 / (N (d + 2)))^(1 / (d + 4)), and the result has the
    shape (dim,). The spread σ is the geometric mean of those of the coordinate and of the speed,
    each from its median absolute deviation. So the bandwidth changes with the unit of time.

    The same frames, timed in a unit that makes the speeds four times as large, double it:

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=5000, dt=0.01)
    >>> print((torchep.paper.bandwidth(x, 0.0025) / torchep.paper.bandwidth(x, 0.01)).round(3))
    [2. 2.]
    """
    data = checked(x, dt)
    count, dim = np.maximum(data.lengths - 2, 0).sum(), data.dimensions
    every = -(-count // _SAMPLE_FRAMES)
    batches = [torch.cat([x[::every], step[::every]], 1) for x, step in central_steps(data)]
    positions, steps = np.hsplit(to_host(torch.cat(batches)), 2)
    speeds = np.linalg.norm(steps, axis=1) / data.time_step
    spread = np.sqrt(_median_deviation(speeds) * _median_deviation(positions)) / _MAD_OF_NORMAL
    if not spread.all():
        raise InputError(
            f"The bandwidth of {data.names[spread.argmin()]} is zero: that coordinate, or the "
            "speed, is the same in most frames. Leave out constant and imposed coordinates."
        )
    return (4 / (count * (dim + 2))) ** (1 / (dim + 4)) * spread


@full_precision()
def kernel_force(
    x: Any, dt: float | None = None, *, bandwidth_scale: float = 1.0, diffusion: Any = None
) -> KernelForce:
    """Return the paper's estimate of the thermodynamic force, as a field.

    The force is F(x) = D⁻¹ ν(x). The local mean velocity ν is the average of the velocities
    recorded near x, weighted by an Epanechnikov kernel. The field maps (..., dim) to (..., dim),
    for up to five coordinates. See Li et al., Nat. Commun. 10, 1666 (2019).

    Args:
        x: trajectories, as for ``torchep.estimate``.
        dt: the time between frames.
        bandwidth_scale: multiplies the paper's bandwidth.
        diffusion: the matrix D or its diagonal. By default it is measured from the steps.

    >>> import torch, torchep
    >>> system = torchep.BeadSpring()
    >>> x = system.simulate(steps=100_000, dt=0.01)
    >>> learned, true = torchep.paper.kernel_force(x, dt=0.01)(x), system.force()(x)
    >>> print(float(torch.cosine_similarity(learned.flatten(), true.flatten(), 0)) > 0.8)
    True
    """
    data = checked(x, dt)
    check_dimensions(data.dimensions, "Choose fewer columns, or use torchep.estimate.")
    width = bandwidth(data) * positive("bandwidth_scale", bandwidth_scale)
    precision = np.linalg.inv(diffusion_of(data, diffusion) * data.time_step)
    centre = np.median(to_host(data.sample(_SAMPLE_FRAMES, 256).x), axis=0)
    low, high = (np.array(extent(data)) - centre) / width
    open_axes = np.full(data.dimensions, np.inf)
    bandwidths = Bandwidths(centre, np.diag(1 / width), open_axes, data)
    nodes = min(2 ** (14 + 2 * data.dimensions), MOST_NODES)
    box = Box(low - 1, high + 1, open_axes)
    if box.resolution(nodes) < AMPLE_RESOLUTION:
        box = Box(low, high, open_axes)
    # Refining costs the more, the more axes there are.
    enough = min(max(2.0 ** (6 - data.dimensions), AMPLE_RESOLUTION), MOST_RESOLUTION)
    sums = empty_sums(box, nodes, _LEAST_RESOLUTION, enough, data)
    return KernelForce(central_steps(data), bandwidths, sums, width[:, None] * precision, prior=0.0)


@full_precision()
def temporal_estimate(
    x: Any, dt: float | None = None, *, force: FieldFunction | None = None
) -> float:
    """Return the paper's temporal estimate of the rate: the time average of F(x) ∘ dx.

    ``x`` is trajectories, as for ``torchep.estimate``. The ``force`` F maps (..., dim) to (...,
    dim), and is by default the ``kernel_force`` of the same data. Each step then helps to fit the
    force that measures it, which biases short recordings upward. There is no error bar. See Li et
    al., Nat. Commun. 10, 1666 (2019).

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=240_000, dt=0.005)
    >>> round(torchep.paper.temporal_estimate(x, dt=0.005))  # The true rate is 2.025.
    2
    """
    data = as_trajectories(x, dt)
    duration = data.steps * data.time_step
    if duration == 0:
        raise InputError("Too little data: there is no step between consecutive frames.")
    force = kernel_force(data) if force is None else force
    total = sum(to_host(measured_current(force, *c.pairs())).sum() for c in data.chunks())
    return float(total / duration)


@full_precision()
def tur_estimate(
    x: Any, dt: float | None = None, *, window: float, force: FieldFunction | None = None
) -> TurEstimate:
    """Return the paper's lower bound on the rate, 2⟨J⟩² / (τ Var J), with τ the ``window``.

    J is the current of ``force`` over one subtrajectory of duration τ, and the force is by default
    the ``kernel_force`` of the same data. The result holds the ``value``, and the current's
    ``mean`` and ``variance`` per unit time. What is left at the end of a track, too short for a
    subtrajectory, is not measured. See Li et al., Nat. Commun. 10, 1666 (2019).

    >>> import torchep
    >>> system = torchep.BeadSpring()
    >>> x = system.simulate(steps=100_000, dt=0.01, batch=10)
    >>> bound = torchep.paper.tur_estimate(x, dt=0.01, window=5.0, force=system.force())
    >>> abs(bound.value - 1.344) < 0.2  # The exact bound of the force is 1.344.
    True
    """
    data = as_trajectories(x, dt)
    length = round(min(positive("window", window) / data.time_step, data.steps + 1))
    counts = (data.lengths - 1) // max(length, 1)
    if length < 1 or counts.sum() < 2:
        raise InputError(
            f"window={window:g} must be at least dt={data.time_step:g}, and fit twice or more "
            f"into the tracks, of which the longest lasts "
            f"{(data.lengths.max() - 1) * data.time_step:g}. Choose another window."
        )
    force = kernel_force(data) if force is None else force
    whole = data.ranges(np.arange(len(counts)), data.starts, data.starts + counts * length + 1)
    totals, done = np.zeros(counts.sum()), 0
    for chunk in whole.chunks():
        currents = to_host(measured_current(force, *chunk.pairs()))
        first, offset = divmod(done, length)
        parts = np.bincount((offset + np.arange(len(currents))) // length, currents)
        totals[first : first + len(parts)] += parts
        done += len(currents)
    duration = length * data.time_step
    mean, variance = float(totals.mean() / duration), float(totals.var(ddof=1) / duration)
    if not variance > 0:
        raise InputError("The current is the same in every subtrajectory. Use another field.")
    return TurEstimate(tur_ratio(mean, variance), mean, variance)


def diffusion_of(data: Trajectories, given: Any) -> np.ndarray:
    """Return the ``given`` D after checking it. Without one, measure D from the steps."""
    if given is not None:
        return diffusion_matrix(given, data.dimensions)
    return np.linalg.inv(step_precision(data.chunks(), np.eye(data.dimensions))) / data.time_step


def extent(data: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each coordinate."""
    ends = to_host(torch.cat([torch.stack(chunk.x.aminmax(dim=0)) for chunk in data.chunks()]))
    return ends.min(0), ends.max(0)


def _median_deviation(values: np.ndarray) -> np.ndarray:
    return np.median(np.abs(values - np.median(values, axis=0)), axis=0)
