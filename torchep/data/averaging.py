"""How many consecutive frames to average into one. That number is the stride.

Averaging serves two ends. It gets past what the camera does at short times, and it saves work,
because steps far shorter than the relaxation time tell nothing that longer ones do not.

For a stride s, let M₁, M₂ and M₃ be the (rank, rank) covariances of displacements over s, 2s and 3s
frames, in coordinates of unit spread. Diffusion behind a camera has M_k = 2σ² + 2D·ks, so that

    growth     M₂ − M₁           is 2Ds, the true variance of an averaged step;
    offset     2M₁ − M₂          is 2σ², from localisation noise, which averaging divides by s;
    curvature  M₃ − 2M₂ + M₁     is zero. Filters, inertia and strong currents make it positive.

The stride doubles for as long as that helps with the camera, and then for as long as it is free.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchep.data.sample import Sample, second_moments
from torchep.data.trajectories import Trajectories
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.tolerances import SINGLE

# Motion that relaxes by this share in one frame is seen as well as at any finer sampling.
FREE_RELAXATION = 0.04
# To get past the camera, it may relax by as much as the extrapolation to zero lag can undo.
MOST_RELAXATION = 0.25
# The variance that noise may add to an averaged step, in units of the step's own.
MOST_NOISE = 1.5
# The curvature that does not count as smoothing, in the same units.
MOST_CURVATURE = 0.03
# Rounding error is white once a step spans a pixel, and a reading then repeats this often.
MOST_UNMOVED = 0.4
# A stride must cut the camera's trouble to this share, or it is not worth the lost resolution.
_WORTHWHILE = 0.7
# Free averaging keeps this share of the diffusion. Fast motion in narrow wells would lose more.
_KEPT_DIFFUSION = 0.8
# Averaging loses up to two strides at the ends of a track, and so up to 5% of the precision.
_STRIDES_PER_TRACK = 20
# The averaged steps that must be left. They give the diffusion to 20%, and to 4%.
_LEAST_STEPS, _AMPLE_STEPS = 500, 10_000


@dataclass(frozen=True)
class Averaging:
    """The choice of stride.

    Attributes:
        least: the stride that gets past noise, smoothing and rounding, as far as any does.
        stride: the largest one that loses no more information than ``least``.
        unmoved: how often the stillest coordinate reads exactly the same ``least`` frames on.
    """

    least: int = 1
    stride: int = 1
    unmoved: float = 0.0


@dataclass(frozen=True)
class _Stride:
    """What the data shows at one stride. Each figure is that of the worst direction."""

    stride: int
    growth: np.ndarray
    relaxation: float
    noise: float
    curvature: float
    chance: float
    unmoved: float

    @property
    def smoothing(self) -> float:
        return self.curvature / (MOST_CURVATURE + self.chance)


def choose_averaging(data: Trajectories, sample: Sample, directions: np.ndarray) -> Averaging:
    """Choose the stride for the motion along (dim, rank) ``directions`` of unit spread."""
    trials = _trials(data, sample, directions)
    if (least := next(trials, None)) is None:
        return Averaging()
    best, last, widest = _trouble(least, least), least, least
    for trial in trials:
        trouble = _trouble(trial, last)
        # Smoothing fades as the stride grows. Curvature that rises instead is a strong current.
        current = trial.curvature > max(least.curvature, MOST_CURVATURE) + trial.chance
        if trial.relaxation > MOST_RELAXATION or current:
            break
        if trouble < _WORTHWHILE * best or trouble == 1 < best:
            best, least, widest = trouble, trial, trial
        elif best == 1:
            if not _is_free(trial, least, data.steps):
                break
            widest = trial
        last = trial
    return Averaging(least.stride, widest.stride, least.unmoved)


def _trouble(trial: _Stride, before: _Stride) -> float:
    """Return the worst of the camera's effects over what is tolerable, or 1 if all are."""
    odds = trial.unmoved / max(1 - trial.unmoved, 1e-3) * (1 - MOST_UNMOVED) / MOST_UNMOVED
    # Neighbouring averages reach into each other's lags, so half the stride must be clear too.
    return max(trial.noise / MOST_NOISE, trial.smoothing, before.smoothing, odds, 1.0)


def _is_free(trial: _Stride, least: _Stride, steps: int) -> bool:
    unit = inverse_root(least.growth / least.stride, floor=SINGLE)
    kept = np.linalg.eigvalsh(unit @ trial.growth @ unit)[0] / trial.stride
    ample = steps >= _AMPLE_STEPS * trial.stride
    return ample and trial.relaxation <= FREE_RELAXATION and kept > _KEPT_DIFFUSION


def _trials(data: Trajectories, sample: Sample, directions: np.ndarray) -> Iterator[_Stride]:
    length, stride = min(data.typical_length(0.8), sample.longest), 1
    widest = max(min(length // _STRIDES_PER_TRACK, data.steps // _LEAST_STEPS), 1)
    while length > 3 and stride <= widest:
        moves = sample.displacements([stride, 2 * stride, 3 * stride])
        one, two, three = second_moments(moves, directions)
        unit = inverse_root(two - one, floor=SINGLE)
        memory = inverse_root(2 * np.eye(len(one)) - one, floor=SINGLE)
        offset, curvature, relaxation = (
            np.linalg.eigvalsh(scale @ matrix @ scale)[-1]
            for scale, matrix in (
                (unit, 2 * one - two),
                (unit, three - 2 * two + one),
                (memory, two - one),
            )
        )
        # Four standard errors of the curvature, which is twice a correlation between steps.
        # Heavy tails widen them: for Gaussian steps, the kurtosis here is 1.
        sizes = np.square(moves[0] @ (directions @ inverse_root(one))) @ np.ones(len(one))
        kurtosis = np.mean(sizes**2) / (len(one) * (len(one) + 2))
        chance = 8 * (1 + max(offset, 0)) * np.sqrt(kurtosis * len(one) / len(sizes))
        stills = np.count_nonzero((moves[0] == 0).T[directions.any(1)], axis=1)
        unmoved = int(stills.max()) / moves.shape[1]
        yield _Stride(stride, two - one, relaxation, offset / stride, curvature, chance, unmoved)
        stride *= 2
