"""Headings of particles in a plane: what they are checked for, and whether they diffuse."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchep.data.averaging import MOST_UNMOVED
from torchep.data.layouts import Arranged, Particles
from torchep.data.sample import RUN_STEPS, SAMPLE_FRAMES
from torchep.data.scales import LEAST_MEMORY
from torchep.data.trajectories import FrameSource, read_rows
from torchep.devices import to_host
from torchep.errors import InputError
from torchep.stats.tolerances import SIGMAS

# The checks look at so many headings, of up to so many particles.
_CHECKED, _PARTICLES = 2**18, 256
# Angles that turn by over a radian in this share of the frames are not continuous.
_ROUGH = 1 / 3
# A window of steps has two edges, which may each span two lags. They stand out by this factor.
_EDGES, _STEEPER = 4, 3
# A full turn, rounded up to one decimal.
_TURN = 6.3


def check_headings(x: np.ndarray) -> None:
    """Refuse (frames, particle, 3) values whose last column is not a measured angle in radians."""
    x = x[:, :_PARTICLES]
    x = x[: _CHECKED // x.shape[1]].astype(np.float64)
    angles, steps = x[..., 2], np.diff(x[..., 0] + 1j * x[..., 1], axis=0)
    # Only the direction of a step counts, so that one across a periodic box does no harm.
    moved = np.abs(steps) > 0
    directions = np.exp(1j * np.angle(steps))
    directions = np.where(moved, directions - directions[moved].sum() / max(moved.sum(), 1), 0)
    aligned, chance = _alignment(angles, directions), SIGMAS * (2 / max(moved.sum(), 1)) ** 0.5
    # Radians may grow beyond a turn too, but then they are continuous and fit the motion.
    if (np.abs(angles) > _TURN).any():
        turns = np.diff(angles, axis=0)
        rough = (np.abs(turns) > 1).sum() > _ROUGH * np.isfinite(turns).sum()
        readings = aligned, _alignment(np.radians(angles), directions)
        best, rival = np.linalg.norm(readings, axis=2).max(1)
        if rough or rival > best + chance:
            raise InputError(
                f"The headings run from {np.nanmin(angles):.4g} to {np.nanmax(angles):.4g}, and "
                "look like degrees. Convert them to radians, as numpy.radians does."
            )
    # A heading that was computed from some steps is aligned with those, and not with the next.
    slopes = np.sort(np.linalg.norm(np.diff(aligned, axis=0), axis=1))[-_EDGES - 1 :]
    if slopes[-1] > _STEEPER * slopes[0] + chance:
        raise InputError(
            "The headings follow some steps, and not the next ones. If they were computed "
            "from the positions, they would make even passive particles seem to swim: measure "
            "them from each particle's shape or markings. If they were measured, record faster."
        )


def _alignment(angles: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the (lags, 2) means of cos θ and of sin θ, times a step's direction at each lag."""
    e = np.nan_to_num(np.stack([np.cos(angles), np.sin(angles)], -1))
    first, second = (np.fft.fft(v, 2 * len(e), 0) for v in (e[::-1], directions[..., None]))
    return np.fft.ifft((first * second).sum(1), axis=0) / max(int(np.count_nonzero(directions)), 1)


def diffusing(data: Arranged) -> Arranged:
    """Return ``data``, or only its positions if its headings do not diffuse.

    Headings may stand still between tumbles, or be new in every frame. They then say nothing about
    the camera or the sampling, which are judged from what this returns.
    """
    if not (isinstance(data, Particles) and data.oriented):
        return data
    frames = max(SAMPLE_FRAMES // data.units, 3)
    before, after = data.sample(frames, min(RUN_STEPS, frames)).pairs()
    turns = to_host(after - before)[:, 2::3]
    turns = turns[np.isfinite(turns)]
    stuck, memory = (turns == 0).sum(), np.cos(turns).sum()
    if stuck <= MOST_UNMOVED * len(turns) and memory >= LEAST_MEMORY * len(turns):
        return data
    return replace(
        data,
        frames=_Positions(data.frames, (data.frames.shape[0], 2 * data.units)),
        shape=(data.units, 2),
        names=data.names[:2],
        period=(None,) * 2 * data.units,
    )


@dataclass(frozen=True)
class _Positions:
    frames: FrameSource
    shape: tuple[int, int]

    def __getitem__(self, rows: slice) -> Tensor:
        x = read_rows(self.frames, *rows.indices(self.shape[0])[:2])
        return x.unflatten(1, (-1, 3))[..., :2].flatten(1)
