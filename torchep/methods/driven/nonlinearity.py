"""Whether driven data is anything but linear and Gaussian, and whether its noise is uniform.

Both tests use the positions less their mean at that time, in units of their spread at that time. If
the process is linear and Gaussian, those are standard normal throughout and their mean step is
linear in them, so the steady method's test applies as it is.

In those units the size of a step changes with time, which that test would take for noise that
depends on position. So the squared second differences are also compared within each bin.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.conversion import from_rows
from torchep.data.sample import sample_size
from torchep.data.splits import BLOCKS, LEAST_STEPS, split
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.methods.diffusion.nonlinearity import (
    FARTHEST,
    Nonlinearity,
    departures,
    is_real,
    variation,
    wave_design,
    wave_features,
)
from torchep.methods.driven.equations import TimedEquations
from torchep.methods.driven.sums import TimedSteps, sampled
from torchep.methods.overdamped.frames import Frames
from torchep.methods.overdamped.nonlinearity import nonlinearity_of
from torchep.stats.significance import distant_pairs
from torchep.stats.tolerances import SINGLE, TINY, TINY_SINGLE


def position_moments(gram: np.ndarray, straight: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each bin's mean and covariance of the ``straight`` z, from the ``gram`` of [1, z]."""
    moments = gram[:, : 1 + straight, : 1 + straight] / np.maximum(gram[:, :1, :1], TINY)
    mean = moments[:, 0, 1:]
    return mean, moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None]


def nonlinearity_in_time(data: Trajectories, linear: TimedEquations) -> Nonlinearity:
    """Test the training ``data``, whose ``linear`` equations are known."""
    steps, tested = standard_sample(data, linear)
    if tested.steps < 2 * LEAST_STEPS:
        return Nonlinearity(any(tested.period))
    if not nonlinearity_of(Frames.fitted(Blocks(split(tested, 2))), markov=False).found:
        return Nonlinearity(False)
    coordinates = linear.features.basis.coordinates
    straight = coordinates.whitening.shape[1]
    positions = torch.cat([tested.frames[:][:, :straight], coordinates(steps.x)[:, straight:]], 1)
    return Nonlinearity(True, _variation(to_host(positions), steps, linear))


def standard_sample(data: Trajectories, linear: TimedEquations) -> tuple[TimedSteps, Trajectories]:
    """Return a sample of ``data``, and the same in standard units. Angles stay as they are."""
    coordinates = linear.features.basis.coordinates
    angles = np.flatnonzero(to_host(coordinates.phases).any(1)).tolist()
    steps = sampled(data, linear.clock, sample_size(coordinates.outputs))
    z = _standardised(coordinates(steps.x)[:, : coordinates.whitening.shape[1]], steps, linear)
    rows = torch.cat([z, steps.x[:, angles]], 1).contiguous()
    tracks = np.cumsum(np.diff(steps.tracks, prepend=steps.tracks[0]) != 0)
    found = from_rows(rows, steps.chunk.lengths, track=tracks, first_frame=steps.first, dt=data.dt)
    period = (None,) * z.shape[1] + tuple(data.period[i] for i in angles)
    return steps, replace(found, period=period)


def _standardised(z: Tensor, steps: TimedSteps, linear: TimedEquations) -> Tensor:
    mean, covariance = position_moments(linear.sums["grams"][:, 0], z.shape[1])
    values, vectors = np.linalg.eigh(covariance)
    floor = SINGLE * values.max(initial=TINY_SINGLE)
    unit = vectors / np.sqrt(values.clip(floor))[:, None] @ vectors.mT
    # A frame lies between two steps' middles, where the moments are known.
    last = steps.chunk.remaining == 0
    result = torch.zeros_like(z)
    for frames in (steps.frames - last, steps.frames - ~np.roll(last, 1)):
        bins = torch.as_tensor(linear.clock.bin_of(frames).astype(np.int64), device=z.device)
        centred = z - z.new_tensor(mean)[bins]
        for axis, rows in enumerate(z.new_tensor(unit / 2).unbind(1)):
            result.addcmul_(rows[bins], centred[:, axis, None])
    return result


def _variation(positions: np.ndarray, steps: TimedSteps, linear: TimedEquations) -> float:
    """Return the relative variance of the diffusion over the ``positions``, if any shows."""
    pairs = np.flatnonzero(steps.chunk.remaining > 1)
    if len(pairs) < 2 * LEAST_STEPS:
        return 0.0
    u, bins = to_host(linear.features.moves(steps)), linear.clock.bin_of(steps.frames[pairs])
    squares, counts = np.square(u[pairs + 1] - u[pairs]), np.maximum(np.bincount(bins), 1)
    means = np.column_stack([np.bincount(bins, column) for column in squares.T]) / counts[:, None]
    excess = np.minimum(squares / np.maximum(means[bins], TINY), FARTHEST**2)
    # The drift moves both steps alike, as seen from where the first begins.
    axes, ones = np.eye(positions.shape[1]), np.ones((len(pairs), 1))
    design, z = wave_design(axes, [axes]), np.hstack([ones, positions[pairs]]).T
    features = wave_features(*(torch.from_numpy(m).float() for m in (design, z))).numpy()
    groups, targets = np.array_split(np.arange(len(pairs)), BLOCKS), np.hstack([excess, ones])
    cross = np.stack([features[:, group] @ targets[group] for group in groups])
    noise, apart = departures(cross, features)[:, 1:], distant_pairs(np.ones(BLOCKS - 1, bool))
    if not is_real(noise, apart):
        return 0.0
    # Without a camera's noise, Var a is 2C.
    diffusive = 2 * np.trace(linear.diffusion.matrices.mean(0)) / squares.mean(0).sum()
    return variation(noise, cross[:, 0, -1], apart, diffusive) / squares.shape[1]
