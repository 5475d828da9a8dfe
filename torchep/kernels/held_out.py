"""The kernel temporal estimator, cross-fitted: the mean current of a force fitted to other data."""

import math

import numpy as np

from torchep.currents import measured_current
from torchep.data.scales import Scales, measure_scales
from torchep.data.splits import Split, shared_folds
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.errors import InputError
from torchep.kernels.force import (
    AMPLE_RESOLUTION,
    Bandwidths,
    KernelForce,
    check_dimensions,
    direct_is_faster,
    empty_sums,
    midpoint_steps,
    step_precision,
)
from torchep.kernels.grid import MOST_NODES, Box
from torchep.progress import tracked
from torchep.stats.jackknife import mean_rate

# In standard deviations, for one relaxation time of data, and at most.
_BANDWIDTH, _WIDEST = 5.0, 2.0
# In relaxation times. It keeps the few steps at the data's fringe from giving a huge force.
_PRIOR = 0.02
# A grid too coarse to span all the data leaves out this share at each end of each axis.
_TAIL = 5e-4
# Cells per bandwidth. Where the grid cannot give the least, the bandwidth widens.
_LEAST_RESOLUTION = 2.0
# Averaging over a time t smooths too, by a variance of the order of t in relaxation times. That
# stays within this share of the kernel's own, b²/5, and so fades with it as the data grows.
_AVERAGED_SHARE = 0.2
# So many runs hold 2¹⁷ steps or more, which give D to 0.4%.
_NOISE_RUNS = 2**12
# With more training steps, a force's noise is small beside its bias, and folds may share one.
_AMPLE = 2**19


def kernel_temporal(
    split: Split, scales: Scales | None = None, *, progress: bool = False
) -> tuple[float, float]:
    """The entropy production rate and its standard error, in k_B per time unit.

    Each fold's force comes from training blocks alone. Smoothing biases the value low, which the
    standard error does not include. ``scales`` are those of the first fold's training blocks, and
    say which directions count. By default each fold measures its own.
    """
    if split.folds < 2:
        raise InputError("The kernel estimator needs data to hold out. Use at least 2 folds.")
    sums, usual = np.zeros((2, split.blocks)), int(split.steps[split.training(0)].sum())
    for folds in tracked(shared_folds(split.folds, usual > _AMPLE), "Kernel", progress):
        held_out = np.isin(split.fold, folds)
        training = split.select(split.apart_from(held_out))
        force = fit_force(training, scales, usual * (len(folds) > 1))
        done = split.edges[held_out.argmax()]
        for chunk in split.select(held_out).chunks():
            currents = to_host(measured_current(force, *chunk.pairs()))
            cuts = (split.edges - done).clip(0, len(currents))
            for total, values in zip(sums, (currents, currents**2 / 2), strict=True):
                total += np.diff(np.append(0, values.cumsum())[cuts])
            done += len(currents)
        del force  # Only one fold's grid is held at a time.
    durations = split.steps * split.data.time_step
    return float(sums[0].sum() / durations.sum()), _standard_error(sums[0], sums[1], durations)


def _standard_error(currents: np.ndarray, squares: np.ndarray, durations: np.ndarray) -> float:
    """Return the standard error, from the sums of J and of J² / 2 over each block.

    A block acts twice: held out, and in the other folds' forces. Where the force is accurate, the
    two together move the estimate by 2ΣJ - ΣJ²/2. Where it is all noise, the estimate is a sum
    over pairs of blocks, each met twice, and has twice the variance of ΣJ. ``signal``, the share of
    the force that is not noise, moves between the two.
    """
    signal = float(np.clip(currents.sum() / max(squares.sum(), 1e-300), 0, 1))
    _, scatter = mean_rate(2 * currents - signal * squares, durations)
    return scatter * math.sqrt((1 + signal) / 2)


def fit_force(data: Trajectories, scales: Scales | None = None, steps: int = 0) -> KernelForce:
    """The kernel force of ``data``, with a bandwidth that no unit of length or time can change.

    The velocity is regressed on steps between means of frames, as far as the ``scales`` and the
    bandwidth allow. D comes from single steps, as a strong current adds to a longer one's variance.
    The bandwidth suits so many ``steps``, if those are more than the data's.
    """
    scales = scales or measure_scales(data)
    rank = scales.directions.shape[1]
    check_dimensions(rank, "Choose fewer columns, or project on principal components.")
    # Held-out noise averages out, so the bias, ∝ b², is balanced against a standard error
    # ∝ b^(-rank/2) / relaxations. That is narrower than would suit the velocity itself.
    relaxations = (steps := max(steps, data.steps)) * data.time_step * scales.rate
    width = min(_BANDWIDTH * relaxations ** (-2 / (rank + 4)), _WIDEST)
    nodes = min(max(2 ** (16 + rank), data.steps), MOST_NODES)
    origin, box = _layout(scales, data, width, nodes)
    while (resolution := box.resolution(nodes)) < _LEAST_RESOLUTION:
        if direct_is_faster(data.steps, box.shape(resolution)):
            break
        width *= max(_LEAST_RESOLUTION / resolution, 1.01)
        origin, box = _layout(scales, data, width, nodes)
    spread = scales.rate * data.time_step
    stride = int(np.clip(_AVERAGED_SHARE * width**2 / 5 / spread, 1, scales.averaging.stride))
    projection = scales.directions / width
    bandwidths = Bandwidths(origin, projection, box.circumference, data)
    mobility = step_precision([data.scattered(_NOISE_RUNS)], projection) @ projection.T / stride
    sums = empty_sums(box, nodes, _LEAST_RESOLUTION, AMPLE_RESOLUTION, data, nearest=True)
    prior = _PRIOR * steps / (stride * relaxations)
    return KernelForce(midpoint_steps(data, stride), bandwidths, sums, mobility, prior)


def _layout(scales: Scales, data: Trajectories, width: float, nodes: int) -> tuple[np.ndarray, Box]:
    """Return the origin and the box of a grid, for a kernel ``width`` standard deviations wide."""
    projection = scales.directions / width
    origin = scales.positions.mean(0)
    circumference = np.full(projection.shape[1], np.inf)
    for axis, i in enumerate(scales.angles, len(circumference) - len(scales.angles)):
        period = data.period[i] or 1
        phase = np.angle(np.exp(2j * np.pi * scales.positions[:, i] / period).mean())
        origin[i], circumference[axis] = phase * period / (2 * np.pi), period * projection[i, axis]
    z = projection.T @ (scales.positions - origin).T
    turn = circumference[scales.straight :, None]
    z[scales.straight :] = (z[scales.straight :] + turn / 2) % turn - turn / 2
    box = Box(z.min(1) - 1, z.max(1) + 1, circumference)
    if box.resolution(nodes) < AMPLE_RESOLUTION:
        low, high = np.quantile(z, [_TAIL, 1 - _TAIL], axis=1)
        box = Box(low, high, circumference)
    return origin, box
