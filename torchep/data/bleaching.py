"""Taking the slow fading of a movie out of its frames.

A channel that bleaches reads I = c + b(t) s, where s is steady and the offset c is not known. The
mean B(t) of a frame then falls. So does its contrast, the root of the covariance over pixels
between one frame and the next: that is proportional to b(t), and free of c and of shot noise. With
B̃(t) a smooth curve through B, and b a straight line in B̃ through the contrast, the frames become

    (I − B̃(t)) / b(t) + B̄.

This takes six numbers for each track and channel, and leaves faster changes of brightness alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.polynomial import Polynomial
from scipy import special
from torch import Tensor

from torchep.data.layouts import Grid
from torchep.data.trajectories import CHUNK_VALUES, counting
from torchep.devices import piece_size, to_host
from torchep.stats.tolerances import CERTAIN, NEGLIGIBLE

# The fading is tested on the means of so many groups of frames.
_GROUPS = 12
# A cubic in log B follows one or two exponentials and an offset. Short tracks get a lower degree.
_MOST_DEGREE, _FRAMES_PER_DEGREE = 3, 24


def unbleached(movie: Grid, training: Grid) -> tuple[Grid, dict[str, float]]:
    """Return the corrected ``movie``, and the share that each channel which bleached has lost.

    The ``training`` frames decide which channels bleach, and their own correction depends on no
    other frame. The rest of a track gets the whole track's curve, joined to theirs without a jump.
    """
    if (seen := _brightness_and_covariance(training)) is None:
        return movie, {}
    known = {track: found for track, found in _tracks(training).items() if len(found[0]) >= _GROUPS}
    faded = {}
    for channel in range(movie.shape[0]):
        means, products = seen[..., channel]
        if known and not (means <= 0).any() and _falls(means, [r for r, _ in known.values()]):
            curves = {
                t: _fading(means[rows], products[rows], at) for t, (rows, at) in known.items()
            }
            if np.mean([_loss(*curve) for curve in curves.values()]) >= NEGLIGIBLE:
                faded[channel] = curves
    if not faded:
        return movie, {}

    every, losses = _brightness_and_covariance(movie, brightness_only=False), {}
    assert every is not None
    gain, shift, trained = np.ones_like(seen[0]), np.zeros_like(seen[0]), np.isfinite(seen[0, :, 0])
    for channel, curves in faded.items():
        means, products, lost = *every[..., channel], []
        for track, (rows, times) in _tracks(movie).items():
            level, b = np.ones((2, len(rows)))
            if len(rows) >= _GROUPS and (means[rows] > 0).all():
                level, b = _fading(means[rows], products[rows], times)
                lost.append(_loss(level, b))
            base = level.mean()
            if (own := trained[rows]).any():
                # A few training frames have no curve, and stay as they are.
                seam = own.argmax()
                own_level, own_b = curves.get(track, (level[seam, None], np.ones(1)))
                level, b = level + own_level[0] - level[seam], b * own_b[0] / b[seam]
                level[own], b[own], base = own_level, own_b, own_level.mean()
            gain[rows, channel], shift[rows, channel] = 1 / b, base - level / b
        losses[movie.names[channel]] = float(np.mean(lost or [_loss(*c) for c in curves.values()]))
    factors = torch.as_tensor(np.stack([gain, shift])).to(movie.dtype).to(movie.device)
    return replace(movie, frames=_Corrected(movie, factors, movie.frames.shape)), losses


def _tracks(movie: Grid) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return the rows of each track, and their frame numbers."""
    lengths, along = movie.lengths, counting(movie.lengths)
    rows, times = (np.repeat(first, lengths) + along for first in (movie.starts, movie.first_frame))
    track = np.repeat(movie.track, lengths)
    parts = np.split(np.arange(len(track)), np.flatnonzero(np.diff(track)) + 1)
    return {int(track[part[0]]): (rows[part], times[part]) for part in parts}


def _loss(level: np.ndarray, b: np.ndarray) -> float:
    return 1 - min(level[-1] / level[0], b[-1] / b[0])


@dataclass(frozen=True)
class _Corrected:
    """Frames that are multiplied and shifted by (2, rows, channel) ``factors`` as they are read."""

    movie: Grid
    factors: Tensor
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> Tensor:
        start, stop, _ = rows.indices(self.shape[0])
        gain, shift = self.factors[:, start:stop, :, None]
        x = self.movie._rows(start, stop).unflatten(1, (self.movie.shape[0], -1))
        return torch.addcmul(shift, x, gain).flatten(1)


def _brightness_and_covariance(movie: Grid, brightness_only: bool = True) -> np.ndarray | None:
    """Return both as (2, rows, channel), with NaN outside the ``movie``'s segments.

    With ``brightness_only``, return None as soon as every channel has had a mean of zero or less.
    """
    found = np.full((2, movie.frames.shape[0], movie.shape[0]), np.nan)
    size = max(piece_size(movie.device, CHUNK_VALUES) // movie.dimensions, 1)
    for first, stop in zip(movie.starts, movie.stops, strict=True):
        for start in range(first, stop, size):
            x = movie._rows(start, min(start + size + 1, stop)).unflatten(1, (movie.shape[0], -1))
            x = x - (means := x.mean(2, keepdim=True))
            found[0, start : start + len(x)] = to_host(means[..., 0])
            found[1, start : start + len(x) - 1] = to_host((x[1:] * x[:-1]).mean(2))
            if brightness_only and (found[0, start : start + len(x)] <= 0).any(0).all():
                return None
    return found


def _grouped(values: np.ndarray) -> np.ndarray:
    return np.array([part.mean() for part in np.array_split(values, _GROUPS)])


def _falls(brightness: np.ndarray, tracks: list[np.ndarray]) -> bool:
    """Test the tracks' mean slope of log B against its scatter about a parabola."""
    place = np.linspace(-1, 1, _GROUPS)
    logs = np.stack([np.log(_grouped(brightness[rows])) for rows in tracks], 1)
    coefficients, (squares, *_) = np.polynomial.polynomial.polyfit(place, logs, 2, full=True)
    error = np.sqrt(np.sum(squares) / (_GROUPS - 3) / (place @ place))
    return bool(coefficients[1].sum() < error * special.stdtrit(_GROUPS - 3, CERTAIN))


def _fading(
    brightness: np.ndarray, covariance: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return B̃ and b at each frame of one track. The mean of b is one."""
    degree = int(np.clip(len(time) // _FRAMES_PER_DEGREE, 1, _MOST_DEGREE))
    level = np.exp(Polynomial.fit(time, np.log(brightness), degree)(time))
    known, b = np.isfinite(covariance), level
    if known.sum() >= _GROUPS and np.ptp(level) > 0:
        contrast = np.sqrt(np.maximum(_grouped(covariance[known]), 0))
        line = Polynomial.fit(_grouped(level[known]), contrast, 1)(level)
        # Where the contrast is lost in noise, the offset is taken to be zero.
        b = line if contrast.min() > 0 and line.min() > 0 else level
    return level, b / b.mean()
