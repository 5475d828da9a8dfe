"""Testing whether a series has memory that overdamped diffusion behind a camera cannot have.

Take four consecutive frames. In a linear overdamped system of n coordinates, the first two tell
about the last two through n numbers, the position between them, so only n of the pairs' 2n
canonical correlations differ from zero. White noise and an exposure of up to one frame keep that
so. Averaging frames is such an exposure, so the same test looks for slower memory at wider strides.

A nonlinear drift or a strong current leaves such correlations too, but there the position explains
them. So memory counts if a nonlinear function of the position predicts no better than it does, or
if the steps' correlation has a form that no drift gives.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchep.data.averaging import MOST_UNMOVED
from torchep.data.sample import RUN_FRAMES, SAMPLE_FRAMES, Sample, sample_size
from torchep.data.scales import moving_directions
from torchep.data.trajectories import Chunk, Trajectories
from torchep.devices import to_host
from torchep.stats.gaussianity import nonlinearity
from torchep.stats.linear_algebra import inverse_root
from torchep.stats.tolerances import CERTAIN, TINY

# A window's frames: the test's four, and one more to see a correlation fade.
_FRAMES = 5
# Neighbouring steps correlate by up to a half, which multiplies a product's variance by 1 + 2/4.
_OVERLAP = 1.5
# A stride is tested if it leaves so many windows for each coordinate.
_WINDOWS_PER_COORDINATE = 50
# A drift that explains the share g of a step's variance correlates steps by about g. In the
# nonlinear cases of the accuracy study, low powers of the position catch twice this much of g.
_CAUGHT = 0.2
# A current correlates steps by half of its k_B per frame, and fades no faster than the position
# changes. A correlation above the first figure, or that falls to the second in a frame, is not one.
_SMOOTH, _FADING = 0.5, 0.75
# A fading correlation below this is left to the overdamped method, which averages it away.
_LEAST_FADING = 0.03

_SMOOTHED = (
    "steps two frames apart have a correlation of {:.2f} that the position does not explain, as "
    "inertia or a filter gives"
)
_NOISY = (
    "steps are undone over the next few frames, as by noise that is correlated between frames, or "
    "by a fast hidden coordinate"
)
_SLOW = (
    "the motion depends on its past over about {} frames, and not on its position alone, as with "
    "a hidden coordinate, slowly changing noise or a wandering stage"
)


def memory_in(
    data: Trajectories, components: int | None = None, nonlinear: Callable[[], bool] = bool
) -> str | None:
    """Describe the memory that ``data`` shows, with its likely causes, or return None.

    ``nonlinear`` is a finer test of the drift than low powers give, and is asked only if needed.
    """
    directions, angles = moving_directions(Sample(data).frames([0])[0], data, components)
    strides = list(_strides(data, directions))
    if strides and strides[0].stride == 1 and (correlation := strides[0].smoothness()):
        return _SMOOTHED.format(correlation)
    # The drift of an angle is never linear.
    if angles or not strides:
        return None
    found = max((_Memory.of(frames) for frames in strides), key=lambda memory: memory.clarity)
    if found.clarity < 1 or found.is_nonlinear():
        return None
    if found.frames.stride > 1:
        # Wells and eddies act over many frames, where averaged positions no longer show them.
        return None if nonlinear() else _SLOW.format(2 * found.frames.stride)
    return _SMOOTHED.format(found.correlation) if found.persists else _NOISY


@dataclass(frozen=True)
class _Windows:
    """Windows of five frames, each the mean of ``stride``.

    Attributes:
        rows: (5 rank, windows) centred values: the third frame, and then the four steps.
    """

    stride: int
    rows: np.ndarray
    covariance: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.rows) // _FRAMES

    def picking(self, *parts: int) -> np.ndarray:
        """Return the matrix that picks ``parts`` of the rows: 0 is the frame, 1 to 4 the steps."""
        return np.vstack(
            [np.eye(self.rank, _FRAMES * self.rank, part * self.rank) for part in parts]
        )

    def white(self, matrix: np.ndarray) -> np.ndarray:
        """Return combinations of the rows of ``matrix`` that have unit covariance."""
        matrix = matrix / np.sqrt((matrix @ self.covariance * matrix).sum(1) + TINY)[:, None]
        return inverse_root(matrix @ self.covariance @ matrix.T) @ matrix

    def smoothness(self) -> float:
        """Return the correlation of steps two frames apart if no drift could give it, or else 0."""
        unit = self.white(self.picking(1)) @ self.picking(1).T
        first, *later = (unit @ self.picking(step) for step in (1, 3, 4))
        two, three = (first @ self.covariance @ step.T for step in later)
        values, vectors = np.linalg.eigh((two + two.T) / 2)
        chance = (4 + 2 * np.sqrt(self.rank)) * np.sqrt(2 * _OVERLAP / self.rows.shape[1])
        left = (vectors * (three @ vectors)).sum(0)
        fading = (values > _LEAST_FADING) & (left < _FADING * values - chance)
        return float(values[(fading | (values > _SMOOTH)) & (values > chance)].max(initial=0))


def _strides(data: Trajectories, directions: np.ndarray) -> Iterator[_Windows]:
    rank = directions.shape[1]
    runs = data.sample(sample_size(data.dimensions), RUN_FRAMES).on_host()
    x, averaged, stride = to_host(runs.x), runs, 1
    while (averaged.remaining >= 4).sum() >= _WINDOWS_PER_COORDINATE * (rank + 1):
        # Rounding errors are correlated for as long as a reading stays in its pixel.
        lag = max(stride // 4, 1)
        unmoved = np.count_nonzero((x[lag:] == x[:-lag]).T[directions.any(1)], axis=1).max()
        if unmoved <= MOST_UNMOVED * len(x):
            yield _windows(averaged, directions, stride)
        if averaged.lengths.max() < 4 * _FRAMES:
            return
        averaged, stride = averaged.averaged(4), 4 * stride


def _windows(runs: Chunk, directions: np.ndarray, stride: int) -> _Windows:
    y = directions.T @ to_host(runs.x).T
    steps, whole = np.diff(y), np.flatnonzero(runs.remaining >= 4)
    parts = np.empty((_FRAMES, len(y), len(whole)))
    for part, values in zip(parts, [y[:, 2:], *(steps[:, i:] for i in range(4))], strict=True):
        for row, source in zip(part, values, strict=True):
            source.take(whole, out=row, mode="clip")
    rows = parts.reshape(-1, len(whole))
    rows -= rows.mean(1, keepdims=True)
    return _Windows(stride, rows, rows @ rows.T / rows.shape[1])


@dataclass(frozen=True)
class _Memory:
    """The canonical correlations that overdamped motion lacks.

    Attributes:
        correlation: the largest of them.
        clarity: their summed squares, over what chance gives at the test's level.
        persists: whether a step tends to be repeated, and not undone.
        directions: (rank, rank) the steps that the memory predicts, in columns, the best first.
    """

    frames: _Windows
    correlation: float
    clarity: float
    persists: bool
    directions: np.ndarray

    @classmethod
    def of(cls, frames: _Windows) -> "_Memory":
        rank, covariance, pick = frames.rank, frames.covariance, frames.picking
        past = frames.white(np.vstack([pick(0) - pick(2), pick(1)]))
        future = frames.white(pick(0, 3))
        left, values, right = np.linalg.svd(future @ covariance @ past.T)
        future, past, values = left.T[rank:] @ future, right[rank:] @ past, values[rank:]
        # Heavy tails, or tracks with steps of different sizes, make chance correlations larger.
        a, b = (np.square(side @ frames.rows).mean(0) for side in (future, past))
        variance = _OVERLAP * max(a @ b / len(a), 1) / len(a)
        directions = pick(3) @ covariance @ future.T
        before = np.linalg.pinv(pick(1) @ covariance @ pick(1).T) @ pick(1) @ covariance @ past[0]
        clarity = values @ values / (variance * special.chdtri(rank**2, CERTAIN))
        return cls(frames, values[0], clarity, directions[:, 0] @ before > 0, directions)

    def is_nonlinear(self) -> bool:
        """Whether the position, with the memory allowed for, explains enough of the next step."""
        frames, pick = self.frames, self.frames.picking
        turn = np.linalg.qr(self.directions)[0].T
        past, step = np.vstack([turn @ pick(0), pick(2, 1)]), pick(3)
        white = frames.white(past)
        residual = frames.white(step - step @ frames.covariance @ white.T @ white)
        rows = frames.rows[:, :: -(-frames.rows.shape[1] // SAMPLE_FRAMES)].T
        regressors = rows @ past.T
        regressors /= np.maximum(regressors.std(0), TINY)
        found = nonlinearity(regressors, rows @ residual.T, frames.rank)
        return found.p_value < CERTAIN and found.gain > _CAUGHT * self.correlation
