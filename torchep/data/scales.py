"""A first look at some data: its scales of length and time, from a bounded sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchep.data.averaging import Averaging, choose_averaging
from torchep.data.sample import Sample, second_moments
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.stats.tolerances import DOUBLE

# A direction whose position is this little correlated from frame to frame shows no dynamics.
LEAST_MEMORY = 0.1
# A direction with this share of the largest variance is float32's rounding of the others.
LEAST_VARIANCE = 1e-11


@dataclass(frozen=True)
class Scales:
    """The scales of a data set, in its own units.

    Attributes:
        positions: (n, dim) sampled positions.
        directions: (dim, rank) the combinations of coordinates that move, each of unit spread.
            Angles stay apart from the rest.
        angles: the coordinates that are periodic and move; they are the last ``directions``.
        collinear: how many directions were left out as constant or as copies of others.
        unresolved: how many were left out because each frame forgets the last.
        averaging: how many frames must be, and can be, averaged into one.
        step_covariance: (rank, rank) covariance of a step along ``directions``, per unit time.
        rate: a typical relaxation rate, per unit time.
        relaxation_time: the slowest mode's; very long for a coordinate that is not confined.
    """

    positions: np.ndarray
    directions: np.ndarray
    angles: list[int]
    collinear: int
    unresolved: int
    averaging: Averaging
    step_covariance: np.ndarray
    rate: float
    relaxation_time: float

    @cached_property
    def spread(self) -> np.ndarray:
        """The (dim,) standard deviation of each coordinate, which for an angle has no limit."""
        spread = np.asfortranarray(self.positions[:: max(len(self.positions) >> 11, 1)]).std(0)
        spread[self.angles] = 1e100
        return spread

    @property
    def straight(self) -> int:
        """The number of leading ``directions`` that are not angles."""
        return self.directions.shape[1] - len(self.angles)


def measure_scales(data: Trajectories, components: int | None = None) -> Scales:
    """Measure the scales of ``data``, or of its first few principal ``components``."""
    if data.steps < 2:
        raise InputError("Too little data: there are no two steps between consecutive frames.")
    sample, dt = Sample(data), data.time_step
    positions, later = sample.frames([0, 1])
    moving, angles = moving_directions(positions, data, components)
    directions = _resolved(later - positions, moving, len(angles))
    averaging = choose_averaging(data, sample, directions)
    # Noise and blur distort single steps, so the slow mode is read further out.
    lag = max(min(4 * averaging.stride, (sample.longest - 1) // 2), averaging.stride)
    step, far = second_moments(sample.displacements([averaging.stride, lag]), directions)
    step /= averaging.stride * dt
    memory = np.clip(1 - np.linalg.eigvalsh(far)[0] / 2, 1e-3, 1 - DOUBLE)
    return Scales(
        positions=positions,
        directions=directions,
        angles=angles,
        collinear=(components or data.dimensions) - moving.shape[1],
        unresolved=moving.shape[1] - directions.shape[1],
        averaging=averaging,
        step_covariance=step,
        rate=float(max(np.trace(step) / (2 * len(step)), DOUBLE / dt)),
        relaxation_time=float(-lag * dt / np.log(memory)),
    )


def moving_directions(
    positions: np.ndarray, data: Trajectories, components: int | None
) -> tuple[np.ndarray, list[int]]:
    """Return the (dim, rank) directions of unit spread, angles last, and the angles' indices."""
    centred = np.asfortranarray(positions - positions[0])
    centred -= centred.mean(0)
    spread = centred.std(0)
    angles = [i for i, period in enumerate(data.period) if period and spread[i] > 0]
    straight = [i for i, period in enumerate(data.period) if not period and spread[i] > 0]
    if not angles and not straight:
        raise InputError("No coordinate changes from frame to frame. Check the chosen columns.")
    axes = np.eye(data.dimensions)
    basis = axes[:, straight] / spread[straight]
    if components is not None:
        if angles:
            raise InputError("Principal components of angles are undefined. Leave out components.")
        principal = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :components]
        basis = principal * np.sign(principal[np.abs(principal).argmax(0), range(components)])
        # Rounding would give a constant column a part in the directions that move.
        basis[spread == 0] = 0
    if straight:
        values, vectors = np.linalg.eigh(second_moments(centred, basis))
        kept = values > LEAST_VARIANCE * values[-1]
        whitening = (vectors / np.sqrt(np.where(kept, values, 1)))[:, kept]
        basis = basis @ (whitening @ vectors.T if kept.all() else whitening)
    turns = []
    for i in angles:
        wavenumber = 2 * np.pi / (data.period[i] or 1)
        concentration = np.abs(np.exp(1j * wavenumber * centred[:, i]).mean())
        turns.append(axes[:, i] * wavenumber / np.sqrt(max(1 - concentration**2, DOUBLE)))
    return np.column_stack([basis, *turns]), angles


def lift_of(
    directions: np.ndarray, straight: int, positions: np.ndarray, angles: list[int]
) -> np.ndarray:
    """Return the (dim, rank) regression of the coordinates on their values along ``directions``."""
    centred = positions - positions.mean(0)
    lift = np.linalg.pinv(directions).T if angles else directions.copy()
    lift[:, :straight] = centred.T @ (centred @ directions[:, :straight]) / len(centred)
    lift[angles, :straight] = 0
    return lift @ np.linalg.inv(directions.T @ lift)


def _resolved(steps: np.ndarray, directions: np.ndarray, angles: int) -> np.ndarray:
    """Drop directions that are white noise, such as the rounding error of a redundant column."""
    straight = directions.shape[1] - angles
    values, vectors = np.linalg.eigh(second_moments(steps, directions[:, :straight]))
    kept = 1 - values / 2 > LEAST_MEMORY
    if kept.all() or not (kept.any() or angles):
        return directions
    return np.column_stack([directions[:, :straight] @ vectors[:, kept], directions[:, straight:]])
