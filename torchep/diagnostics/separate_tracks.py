"""Tracks that are each confined to a place of their own, as in separate traps.

Each track is sampled at 32 evenly spaced frames, so its length does not matter. The directions in
which the tracks differ most, for the size of their steps, are then examined through the variogram
γ(ℓ) = ⟨(x(t + ℓ) − x(t))²⟩ / 2. Free tracks have a γ that keeps rising. Tracks in one trap have a γ
that levels off at the variance of all the data. Only in separate traps does it level off below.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchep.data.trajectories import Trajectories, read_rows
from torchep.devices import to_host
from torchep.diagnostics.evidence import Finding, MotionEvidence
from torchep.stats.tolerances import CERTAIN, STRICT, TINY

_POINTS, _BATCHES = 32, 8
_FEWEST_FRAMES, _RUN_ROWS = 5, 512
_MOST_TRACKS, _SAMPLE_VALUES, _DIRECTIONS = 2048, 2**21, 4
# Of a file that stays on disk, this many rows are read whole, or else this many tracks in pieces.
_WHOLE_ROWS, _PIECEWISE_TRACKS, _NEAR_ROWS = 2**21, 64, 64
# A trapped track spreads this share of what a free one would after half a relaxation time.
_CONFINED = 0.85
# A linear field finds about the share of the rate that one trap has of the whole variance.
_OWN_SHARE = 0.8
# Level means that γ grows by under this factor over these lags. Flat, that a track's variance is
# under this multiple of γ between neighbouring points.
_LAGS, _LEVEL, _FLAT = (6, 12, 24), 1.9, 1.1


@dataclass(frozen=True)
class _TrackSample:
    """Evenly spaced points of some tracks.

    Attributes:
        x: (tracks, points, frames, dim) each point and a few frames after it.
        present: (tracks, points, frames) which of those to use: none past a gap or the next point.
        times: (tracks, points) each point's place in its track, in frames.
        weights: (tracks,) each track's share of the frames.
    """

    x: np.ndarray
    present: np.ndarray
    times: np.ndarray
    weights: np.ndarray


def check(evidence: MotionEvidence) -> Finding | None:
    if not any(map(are_apart, evidence.steady_parts)):
        return None
    return Finding(
        "lower_bound",
        "Each track is confined to a place of its own, as in separate traps. One field cannot "
        "serve them all, so the rate and its upper limit may be far too low. If the traps are "
        "alike, give --centre_tracks (in Python, torchep.read(x, centre_tracks=True), which takes "
        "arrays too). Otherwise estimate each track apart.",
    )


def are_apart(data: Trajectories) -> bool:
    sample = _sample(data)
    if sample is None:
        return False
    x, weights, dim = sample.x[:, :, 0], sample.weights, sample.x.shape[-1]
    for direction in _directions(x, weights):
        z = sample.x @ direction
        apart = _levels_off_below(z[..., 0], weights) and _means_differ(z[..., 0], weights, dim)
        if apart and _is_confined(z, sample):
            return True
    return False


def _directions(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The few directions, as rows, in which the tracks' means differ most for their steps.

    Choosing by the tracks' own spread would find directions that only look confined.
    """
    steps = (np.diff(x, axis=1) * np.sqrt(weights)[:, None, None]).reshape(-1, x.shape[2])
    # A coordinate that never moves, or that repeats others, has no direction of its own.
    size = np.linalg.norm(steps, axis=0)
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    whitening = np.diag(scale)
    if len(steps) >= 4 * len(scale):  # With fewer steps, their correlations are mostly chance.
        variances, axes = np.linalg.eigh((steps * scale).T @ (steps * scale))
        whitening = whitening @ axes[:, variances > 1e-9] / np.sqrt(variances[variances > 1e-9])
    means = x.mean(1) @ whitening
    offsets = (means - weights @ means) * np.sqrt(weights)[:, None]
    directions = np.linalg.svd(offsets, full_matrices=False)[2]
    return directions[: min(_DIRECTIONS, len(x) - 1)] @ whitening.T


def _levels_off_below(z: np.ndarray, weights: np.ndarray) -> bool:
    """Whether γ levels off well below the variance of all of ``z``, which is (tracks, points).

    Where γ ∝ ℓ^α, its rise over a doubling of the lag grows by 2^α from one doubling to the next,
    whatever the noise. It must grow by under √2, or γ itself by under 2 over two doublings, which
    spares anomalous diffusion with α > 1/2. And three more rises like the last, which take one
    trap's γ to its limit, must not reach the variance.
    """
    short, middle, long = (_variogram(z, lag) for lag in _LAGS)
    rise, error = _mean(long - middle, weights)
    excess, excess_error = _mean(long - middle - np.sqrt(2) * (middle - short), weights)
    limit = weights @ (middle + long) / 2 + 3.5 * max(rise + error, 0)
    level = excess < -2 * excess_error or weights @ long < _LEVEL * weights @ short
    return bool(level and limit < _OWN_SHARE * weights @ np.square(z - weights @ z.mean(1)).mean(1))


def _means_differ(z: np.ndarray, weights: np.ndarray, dimensions: int) -> bool:
    """An F test of the tracks' means against the means of their parts.

    The direction is the best of many, so the tracks' degrees of freedom are those of the largest
    eigenvalue of a Wishart matrix, (√n + √d)².
    """
    parts = z.reshape(len(z), _BATCHES, -1).mean(2)
    means, count = parts.mean(1), 1 / np.square(weights).sum()
    between = count * weights @ np.square(means - weights @ means)
    within = weights @ parts.var(1, ddof=1) / _BATCHES
    freedom = (np.sqrt(max(count - 1, 1)) + np.sqrt(dimensions) - 1) ** 2
    rest = count * (_BATCHES - 1)
    return bool(special.fdtrc(freedom, rest, between / (freedom * within + TINY)) < STRICT)


def _is_confined(z: np.ndarray, sample: _TrackSample) -> bool:
    """Whether the tracks spread far less than they would by diffusing freely.

    A free track's variance is the mean of γ over all its pairs of points, and γ(ℓ) = Dℓ. Here D is
    γ(2) − γ(1), which noise and blur leave alone: between frames or, if that is more, as for smooth
    motion, between the sampled points. The variance of a Brownian path has the Cramér-von Mises
    distribution, so n paths reach only the share q of its mean with a chance of about
    exp(−3n(1 − q)² / 4q).
    """
    x, times, weights = z[..., 0], sample.times, sample.weights
    flat = weights @ x.var(1) < _FLAT * weights @ _variogram(x, 1)
    if flat and weights @ times[:, -1] >= _POINTS - 1:
        return True  # The trap is too fast for the frames to show any diffusion.
    gaps = np.diff(times)
    diffusion = max(
        _slope(z, sample.present[..., 2:], weights),
        _slope(x, gaps[:, 1:] * (gaps[:, :-1] > 0), weights),
    )
    mean_lag = 2 * times @ (2 * np.arange(_POINTS) - _POINTS + 1) / _POINTS**2
    spread = weights @ (x.var(1) / mean_lag)
    if not spread < _CONFINED * diffusion:
        return False
    q = spread / diffusion
    # A few tracks with large steps count for no more than a few.
    sizes = weights * np.square(np.diff(x)).mean(1) / mean_lag
    count = sizes.sum() ** 2 / np.square(sizes).sum()
    return bool(3 * count * (1 - q) ** 2 > -4 * q * np.log(CERTAIN))


def _variogram(z: np.ndarray, lag: int) -> np.ndarray:
    return np.square(z[:, lag:] - z[:, :-lag]).mean(1) / 2


def _slope(z: np.ndarray, lags: np.ndarray, weights: np.ndarray) -> float:
    """A lower limit on γ(2) − γ(1) per frame, from each three in a row along the last axis.

    ``lags`` is the time from the second of them to the third, or 0 if they do not count.
    """
    first, second, third = z[..., :-2], z[..., 1:-1], z[..., 2:]
    rises = (lags > 0) * (np.square(third - first) - np.square(second - first)) / 2
    rises, lags = rises.reshape(len(z), -1), lags.reshape(len(z), -1)
    time = np.maximum(lags.sum(1), 1)
    slopes = rises.sum(1) / time
    variances = np.square(rises - slopes[:, None] * lags).sum(1) / time**2
    return float(weights @ slopes - 2 * np.sqrt(np.square(weights) @ variances))


def _mean(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean over tracks, and its standard error."""
    mean, squares = weights @ values, np.square(weights)
    return mean, np.sqrt(squares @ np.square(values - mean) / (1 - squares.sum()))


def _sample(data: Trajectories) -> _TrackSample | None:
    """Tracks chosen in proportion to their frames; None if there are not two to compare."""
    straight = [i for i, period in enumerate(data.period) if not period]
    ends = np.cumsum(data.lengths)
    firsts = (ends - data.lengths)[np.diff(data.track, prepend=-1) != 0]
    lengths = np.diff(firsts, append=ends[-1])
    firsts, lengths = firsts[lengths >= _FEWEST_FRAMES], lengths[lengths >= _FEWEST_FRAMES]
    if len(lengths) < 2 or not straight:
        return None
    count = min(_MOST_TRACKS, _SAMPLE_VALUES // (3 * _POINTS * data.dimensions))
    if not isinstance(data.frames, Tensor | np.ndarray):
        count = min(count, max(_PIECEWISE_TRACKS, _WHOLE_ROWS // lengths.max()))
    picks = np.searchsorted(np.cumsum(lengths), (np.arange(count) + 0.5) * lengths.sum() / count)
    tracks, repeats = np.unique(picks, return_counts=True)
    if len(tracks) < 2:
        return None
    times = np.round(np.linspace(0, lengths[tracks] - 1, _POINTS, axis=1)).astype(np.int64)
    places = firsts[tracks, None] + times
    segment = np.searchsorted(ends, places, side="right")
    rows = data.stops[segment] - (ends[segment] - places)
    ahead = np.arange(np.clip(_RUN_ROWS // len(tracks), 3, _NEAR_ROWS))
    # No three frames in a row are taken twice.
    spacing = np.diff(times, append=lengths[tracks, None])
    present = ahead < np.minimum(data.stops[segment] - rows, spacing + 2)[..., None]
    x = _rows(data, rows[..., None] + ahead * present)[..., straight]
    return _TrackSample(x - x[0, 0, 0], present, times, repeats / count)


def _rows(data: Trajectories, rows: np.ndarray) -> np.ndarray:
    """The positions in an array of ``rows``. A file is read a stretch of near rows at a time."""
    frames = data.frames
    if isinstance(frames, Tensor):
        return to_host(frames.detach()[torch.as_tensor(rows, device=frames.device)])
    if isinstance(frames, np.ndarray):
        return frames[rows].astype(np.float64)
    wanted, where = np.unique(rows, return_inverse=True)
    far = (np.diff(wanted) > _NEAR_ROWS) | (np.diff(wanted * data.dimensions // _SAMPLE_VALUES) > 0)
    parts = np.split(wanted, np.flatnonzero(far) + 1)
    read = [to_host(read_rows(frames, p[0], p[-1] + 1))[p - p[0]] for p in parts]
    return np.concatenate(read)[where.reshape(rows.shape)]
