"""Finding the few coordinates that a movie's principal components are a picture of.

A spot that moves further than its width lights different pixels in different places, so its one
position becomes many components, much as x becomes x, x², x³ and so on. The components y then lie
on a curved surface of few dimensions. A model that took them for independent would count one
current several times. So combinations z = v · y are chosen one by one.

1. The remainder r is y less all that polynomials in the chosen z explain, and less any slow trend.
2. The surprise e is y less its linear prediction from a frame a little earlier, or later.
3. The candidate maximises ⟨(v · r)²⟩ / ⟨(v · e)⁴⟩^½. That passes over shot noise, and over higher
   powers of x, which are forgotten faster. The fourth power favours a coordinate whose steps have
   one size everywhere, as those of x itself have.
4. Stop if frames from other times with nearly the same z have the same candidate too, and no
   smaller remainder tells them apart. This is the test of false nearest neighbours (Kennel, Brown
   and Abarbanel, Phys. Rev. A 45, 3403, 1992).

The rate does not change under an invertible map, so z need not be the positions themselves, and a
coordinate that is missed can only lower it. No step tells the two directions of time apart.
"""

from functools import cache, partial
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree

from torchep.data.scales import LEAST_VARIANCE
from torchep.data.trajectories import Chunk, Trajectories, frame_numbers
from torchep.devices import to_host
from torchep.stats.tolerances import DOUBLE, TINY

# These bound the cost. A hundred terms are degree 5 in three coordinates, and degree 2 in twelve.
_SAMPLE_VALUES, _MOST_FRAMES, _RUN_FRAMES, _SURPRISES = 2**22, 2**17, 2**11, 2**14
_MOST_DEGREE, _MOST_TERMS, _FRAMES_PER_TERM = 5, 100, 50
_ANCHORS, _NEIGHBOURS, _ITERATIONS = 2**12, 4, 30
# The lag doubles while the candidate keeps this share of its memory. Slow and fast combinations
# then differ by more than their noise.
_KEPT_MEMORY = 0.85
# Below this correlation from frame to frame, a candidate holds more noise than motion. The
# neighbours cannot judge it, and its noise would swamp the fit.
_LEAST_MEMORY = 0.5
# A candidate is new if its neighbours explain under this share of its memory: on spots, they
# explain up to a sixth of a true position and over half of a function of those already found.
_MOST_EXPLAINED = 0.25
# A small remainder is new if neighbours miss it by this many times the square by which frames a
# short step away do. For a mere function of two or three positions, that ratio is under two.
_LEAST_MISS, _SHORT_STEP = 5.0, 0.2
# This share of the frames lies in places that were seen once, and has no true neighbour.
_LONELY = 0.1


class _Surprise(NamedTuple):
    """⟨e eᵀ⟩, and some of the e in rows."""

    squares: np.ndarray
    sample: np.ndarray

    def along(self, directions: np.ndarray) -> "_Surprise":
        return _Surprise(directions.T @ self.squares @ directions, self.sample @ directions)


def hidden_coordinates(components: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """Return the (components, hidden) matrices of the v, and Cov(y, z). The z are white."""
    frames = min(_SAMPLE_VALUES // components.dimensions, _MOST_FRAMES)
    runs = components.sample(frames, _RUN_FRAMES)
    y = to_host(runs.x) - to_host(runs.x).mean(0)
    values, vectors = np.linalg.eigh(covariance := y.T @ y / len(y))
    moving = values > LEAST_VARIANCE * values[-1]
    whitening = vectors[:, moving] / np.sqrt(values[moving])
    y, trends = y @ whitening, _trends(components, runs)
    surprise = cache(partial(_surprise, y, runs))
    # Chance correlates two sets of white noise by up to two thirds of this.
    least = max(_LEAST_MEMORY, 3 * np.sqrt(y.shape[1] / (runs.lengths - 1).sum()))

    chosen = np.zeros((y.shape[1], 0))
    while (count := chosen.shape[1]) < y.shape[1]:
        z, free = y @ chosen, np.linalg.qr(chosen, "complete")[0][:, count:]
        terms = np.column_stack([*_powers(z), trends])
        rest = y - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ y, rcond=DOUBLE)[0]
        spread, lag = free.T @ (rest.T @ rest) @ free / len(y), 1
        memories, directions = _memories(spread, surprise(1).along(free))
        if comb(count + 2, 2) > _MOST_TERMS:
            # In so many dimensions no frame has a near neighbour, so all that is not noise stays.
            chosen = np.column_stack([chosen, free @ directions[:, memories >= least]])
            break
        while 16 * lag < runs.lengths.max():
            later, slower = _memories(spread, surprise(2 * lag).along(free))
            if later[0] <= _KEPT_MEMORY * memories[0]:
                break
            directions, lag = slower, 2 * lag
        v = free @ _steadiest(directions[:, 0], spread, surprise(lag).along(free))
        v /= np.linalg.norm(v)
        memory = memories[0]
        if count and (memory < least or _explained(rest @ v, z) > _MOST_EXPLAINED * memory):
            if (slaved := _slaved(rest @ free, z, runs)) is None:
                break
            v = free @ slaved
        chosen = np.column_stack([chosen, v / np.linalg.norm(v)])
    matrix = whitening @ np.linalg.qr(chosen)[0]
    matrix *= np.sign(matrix[np.abs(matrix).argmax(0), range(matrix.shape[1])])
    return matrix, covariance @ matrix


def _trends(data: Trajectories, runs: Chunk) -> np.ndarray:
    """Return (frames, 3) powers of the time, which follow what is left of bleaching."""
    time = frame_numbers(data, runs)
    return ((time - time.mean()) / time.std())[:, None] ** np.arange(1, 4)


def _powers(z: np.ndarray) -> list[np.ndarray]:
    """Return the monomials of (frames, count) ``z``, up to the degree that the frames afford."""
    most, count = min(_MOST_TERMS, len(z) // _FRAMES_PER_TERM), z.shape[1]
    terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(z))}
    for degree in range(1, _MOST_DEGREE + 1):
        if degree == 1 or comb(count + degree, degree) <= most:
            for axes in combinations_with_replacement(range(count), degree):
                terms[axes] = terms[axes[:-1]] * z[:, axes[-1]] / degree
    return list(terms.values())


def _surprise(y: np.ndarray, runs: Chunk, lag: int) -> _Surprise:
    """Measure e in both directions of time.

    Unlike a plain step, it is small for a wave that turns far in one lag.
    """
    first = np.flatnonzero(runs.remaining >= lag)
    ends, some = (y[first], y[first + lag]), slice(None, None, -(-len(first) // _SURPRISES))
    grams, cross = [end.T @ end for end in ends], ends[0].T @ ends[1]
    # A movie without noise may predict itself to within rounding.
    squares, sample = LEAST_VARIANCE * np.eye(y.shape[1]), []
    for known, products in enumerate((cross, cross.T)):
        slopes = np.linalg.lstsq(grams[known], products, rcond=DOUBLE)[0]
        squares += (grams[1 - known] - products.T @ slopes) / (2 * len(first))
        sample.append(ends[1 - known][some] - ends[known][some] @ slopes)
    return _Surprise(squares, np.vstack(sample))


def _memories(spread: np.ndarray, surprise: _Surprise) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlations √(1 − ⟨e²⟩ / ⟨r²⟩), the largest first, and their v in columns."""
    ratios, directions = linalg.eigh(spread, surprise.squares)
    return np.sqrt(1 - 1 / np.maximum(ratios[::-1], 1)), directions[:, ::-1]


def _steadiest(start: np.ndarray, spread: np.ndarray, surprise: _Surprise) -> np.ndarray:
    """Climb from ``start`` to the v of step 3, in units in which the surprises are white."""
    unit = np.linalg.inv(np.linalg.cholesky(surprise.squares)).T
    e, r = surprise.sample @ unit, unit.T @ spread @ unit

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        along = e @ u
        cubes = along * along * along
        fourth, second = cubes @ along + TINY, abs(u @ r @ u) + TINY
        return np.log(fourth) / 2 - np.log(second), 2 * (cubes @ e / fourth - r @ u / second)

    options = {"maxiter": _ITERATIONS}
    start = np.linalg.solve(unit, start)
    return unit @ optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def _explained(rest: np.ndarray, z: np.ndarray) -> float:
    """Return the share of a unit variance that is gone once neighbours in ``z`` give ``rest``."""
    squares, distance = _misses(rest, z)
    return float(1 - squares[distance <= np.quantile(distance, 1 - _LONELY)].mean())


def _slaved(rest: np.ndarray, z: np.ndarray, runs: Chunk) -> np.ndarray | None:
    """Return the v of a coordinate that mostly follows ``z`` but has motion of its own, if any.

    Its remainder is small but slow. That of a mere function of z is so only in rare places, which
    the medians leave out.
    """
    # The lag is one in which z moves by a fifth of its spread, or a single frame.
    moved = np.square(np.diff(z, axis=0)[runs.remaining[:-1] > 0]).mean()
    lag = int(np.clip(_SHORT_STEP**2 / moved, 1, max(runs.lengths.max() // 16, 1)))
    steps = (rest[lag:] - rest[:-lag])[runs.remaining[:-lag] >= lag]
    ridge = LEAST_VARIANCE * len(steps) * np.eye(rest.shape[1])
    v = linalg.eigh(rest.T @ rest, steps.T @ steps + ridge)[1][:, -1]
    usual = np.median(np.square(steps @ v)) / 2 + LEAST_VARIANCE * (v @ v)
    return v if np.median(_misses(rest @ v, z)[0]) > _LEAST_MISS * usual else None


def _misses(rest: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared errors with which neighbours in ``z`` give ``rest``, and their distances.

    They come from the other half of the frames, or they would be neighbours in time.
    """
    halves = np.array_split(np.arange(0, len(z), -(-len(z) // _ANCHORS)), 2)
    errors, distances = [], []
    for own, other in (halves, halves[::-1]):
        distance, nearest = KDTree(z[other]).query(z[own], _NEIGHBOURS)
        errors.append(rest[own] - rest[other][nearest].mean(1))
        distances.append(distance.mean(1))
    return np.hstack(errors) ** 2 / (1 + 1 / _NEIGHBOURS), np.hstack(distances)
