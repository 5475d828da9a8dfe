"""A bounded sample of a data set, and the covariance of its displacements at any lag."""

import numpy as np
import torch

from torchep.data.trajectories import Trajectories
from torchep.devices import to_host

# A look at the data reads about so many values, or so many frames if that is more. The frames give
# a correlation to half a percent. They come in runs of up to so many.
_SAMPLE_VALUES, SAMPLE_FRAMES, RUN_FRAMES = 2**19, 2**15, 2**13
# A sample of steps comes in runs of so many, in which a gradient's currents cancel.
RUN_STEPS = 64
# So many displacements give a variance to 1.6%.
_ANCHORS = 2**13
_ANCHORS_PER_COORDINATE = 128


def sample_size(dimensions: int) -> int:
    """Return the number of frames in a sample of data with so many ``dimensions``."""
    return max(_SAMPLE_VALUES // dimensions, SAMPLE_FRAMES)


class Sample:
    """Evenly spread runs of frames. Everything that it returns is float64, on the host."""

    def __init__(self, data: Trajectories) -> None:
        frames = max(sample_size(data.dimensions), 4 * SAMPLE_FRAMES)
        self._runs = data.sample(frames, RUN_FRAMES).on_host()
        self.longest = int(self._runs.lengths.max())

    def frames(self, lags: list[int]) -> np.ndarray:
        """Return (lags, n, dim) positions, each of ``lags`` frames after n evenly spread ones."""
        return to_host(self._frames(lags))

    def displacements(self, lags: list[int]) -> np.ndarray:
        """Return (lags, n, dim) displacements over each of ``lags``, from the same n frames."""
        positions = self._frames([0, *lags])
        return to_host(positions[1:].sub_(positions[0]))

    def _frames(self, lags: list[int]) -> torch.Tensor:
        x = self._runs.x
        count = max(_ANCHORS, _ANCHORS_PER_COORDINATE * x.shape[1])
        rows = spread_rows(self._runs.lengths, lags, count)
        return x.index_select(0, torch.from_numpy(rows.ravel())).reshape(*rows.shape, x.shape[1])


def spread_rows(lengths: np.ndarray, lags: list[int], count: int) -> np.ndarray:
    """Return the (lags, n) rows that follow up to ``count`` evenly spread ones in their runs."""
    room = np.maximum(lengths - max(lags), 0)
    ends = np.cumsum(room)
    count = min(ends[-1], count)
    picks = np.arange(count) * ends[-1] // max(count, 1)
    run = np.searchsorted(ends, picks, side="right")
    return np.add.outer(lags, (np.cumsum(lengths) - lengths - ends + room)[run] + picks)


def second_moments(displacements: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the (..., rank, rank) mean of Δ Δᵀ for (..., n, dim) Δ along ``directions``."""
    if 2 * directions.shape[1] < len(directions):
        displacements, directions = displacements @ directions, np.eye(directions.shape[1])
    products = displacements.mT @ displacements / displacements.shape[-2]
    return directions.T @ products @ directions
