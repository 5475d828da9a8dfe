"""The diffusion at each time, free of the drift and of the camera.

Let c_l be the covariance of two steps that are l apart. The variance of a displacement over k steps
is k c_0 + 2 Σ (k − l) c_l, and its slope at zero lag is C = 2D dt (``extrapolation``). So C is one
fixed combination of the c_l. It is constant in time unless the blocks show that it changes, as it
does with the temperature; it is then linear on each piece.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.clock import Clock
from torchep.methods.diffusion.calibration import MOST_VARIANCE_ERROR
from torchep.methods.diffusion.equations import LEAST_DIFFUSION
from torchep.methods.diffusion.extrapolation import LAGS, decay_of, exposure_of, zero_lag_weights
from torchep.methods.driven.pieces import Regression
from torchep.methods.driven.sums import Features, step_products
from torchep.stats.delta import Sums
from torchep.stats.linear_algebra import matrix_power
from torchep.stats.tolerances import DOUBLE, MATERIAL

# The relative error of C up to which the last lag is affordable, and up to which any other is.
_MOST_ERRORS = (np.inf, MOST_VARIANCE_ERROR, MOST_VARIANCE_ERROR, MATERIAL)
# The relative error of C on the shortest piece. Dividing by it biases the rate by its square.
_PIECE_ERROR = 0.2
# On a short piece, scatter could take C to zero. It is kept above this share of the piece's plain
# variance of a step, less the camera's noise, which has far less scatter.
_LEAST_SHARE = 0.5


class _BinMeans:
    """The mean displacements of each bin, which a drive can change much from one to the next."""

    def __init__(self, sums: Sums) -> None:
        counts, moves = sums["windows"][..., None, None], sums["moves"]
        self.moves = moves.sum(0) / np.maximum(counts.sum(0), 1)
        # Products of the means, from pairs of different blocks, so that noise does not meet itself.
        pairs = counts.sum(0) ** 2 - np.square(counts).sum(0)
        own = np.einsum("bji,bjlk->jlik", moves[:, :, 0], moves)
        self.products = (_outer(moves.sum(0), moves.sum(0)) - own) / np.maximum(pairs, 1)[..., None]

    def covariances(self, sums: Sums, own: bool) -> np.ndarray:
        """Return each block's sums of the c_l. It may be one of the means' ``own`` blocks."""
        level = 2 * _outer(self.moves, self.moves) - self.products if own else self.products
        crossed = _outer(sums["moves"], self.moves) + _outer(self.moves, sums["moves"])
        return sums["products"] - crossed + sums["windows"][..., None, None, None] * level


@dataclass(frozen=True)
class Diffusion:
    """C in each bin, in the units of u.

    Attributes:
        matrices: (bins, rank, rank) C.
        combination: (lags,) the weights of the c_l, for displacements of ``stride`` frames.
        means: those of the displacements.
        order: 0 if nothing was corrected, 1 for noise and blur, 2 for finite sampling too.
        decay: the share of their departure from the mean that positions forget in ``stride``.
        relaxation: the same within narrow wells, if that is more.
        exposure: the share of a frame over which the camera averaged.
        inflation: by how much the camera's noise raises the variance of a step.
    """

    matrices: np.ndarray
    combination: np.ndarray
    means: "_BinMeans"
    stride: int
    order: int
    decay: float
    relaxation: float
    exposure: float
    inflation: float
    regression: Regression
    edges: np.ndarray

    @cached_property
    def whitening(self) -> np.ndarray:
        """The (bins, rank, rank) matrices C^(-1/2)."""
        return matrix_power(self.matrices, -0.5)

    def departures(self, blocks: Blocks, clock: Clock, linear: Features) -> np.ndarray:
        """Return the (blocks, bins, rank, rank) relative changes of C, if each block were added."""
        sums = step_products(blocks, clock, linear, len(self.combination), self.stride)
        residuals = _combined(self.means.covariances(sums, own=False), self.combination)
        residuals -= sums["windows"][..., None, None] * self.matrices
        flat = residuals.reshape(*residuals.shape[:2], 1, -1)
        changes = self.regression.solve(self.edges, flat).reshape(residuals.shape)
        return self.whitening @ changes @ self.whitening


def fit_diffusion(
    training: Blocks, clock: Clock, linear: Features, spread: np.ndarray, stride: int
) -> Diffusion:
    """Fit C. ``spread`` is the covariance of positions at one time, in the units of u."""
    most, rank = training.longest_lag(stride, LAGS), len(spread)
    sums = step_products(training, clock, linear, most, stride)
    means, counts, count = _BinMeans(sums), sums["windows"], max(sums["windows"].sum(), 1)
    covariances = means.covariances(sums, own=True)
    pooled, lag = covariances.sum((0, 1)) / count, np.arange(most)
    to_variances = np.maximum(1 + lag[:, None] - lag, 0) * np.where(lag > 0, 2, 1)
    variances = np.tensordot(to_variances, pooled + pooled.mT, 1) / 2
    exposure = exposure_of(np.trace(variances, axis1=1, axis2=2), 1) if stride == 1 else 0.0
    # A displacement's variance grows towards twice the spread. Noise adds nothing to that growth.
    shares = np.trace(np.linalg.pinv(spread, hermitian=True) @ variances, axis1=1, axis2=2) / rank
    decay = decay_of(np.array([2.0, 2 - np.diff(shares, prepend=0)[:2][-1]]))

    step = variances[0] / stride + DOUBLE * np.eye(rank)
    unit = matrix_power(step, -0.5)
    for lags in range(most, 0, -1):
        weights = zero_lag_weights(lags, 1, decay, exposure, offset=True)
        combination = weights @ to_variances[:lags] / stride
        values = _combined(covariances, combination)
        mean = values.sum((0, 1)) / count
        least = max(np.linalg.eigvalsh(unit @ mean @ unit)[0], LEAST_DIFFUSION)
        # Gaussian steps give this relative error, summed over the directions.
        squares = np.square(combination).sum() + combination[0] ** 2
        if (error := np.sqrt(squares * stride**3 * rank / count) / least) < _MOST_ERRORS[lags - 1]:
            break

    white = matrix_power(_floored(mean, unit, LEAST_DIFFUSION), -0.5)
    targets = (white @ values @ white).reshape(*counts.shape, 1, -1)
    regression = constant = Regression(counts.sum(0)[:, None, None], targets, counts, 0)
    shortest = max(int(np.ceil(clock.bins * min(error / _PIECE_ERROR, 1) ** 2)), 2)
    if len(edges := constant.joined(shortest)) > 2:
        regression = replace(constant, degree=1)
        # The rate often peaks just after the noise has jumped, so that time must be exact.
        edges = regression.sharpened(regression.joined(shortest), shortest)

    def fitted(by: Regression, sums: np.ndarray) -> np.ndarray:
        return by.solve(edges, sums.sum(0).reshape(clock.bins, 1, -1)).reshape(-1, rank, rank)

    plain = fitted(constant, _combined(covariances, np.eye(most)[0] / stride))
    plain = _floored(plain - _floored(step - mean, unit, 0.0), unit, LEAST_DIFFUSION)
    # No camera reaches c_2, which is minus half of the local relaxation.
    local = -2 * np.trace(white @ pooled[2] @ white) / (rank * stride) if most > 2 else 0.0
    return Diffusion(
        matrices=_floored(fitted(regression, values), matrix_power(plain, -0.5), _LEAST_SHARE),
        combination=combination,
        means=means,
        stride=stride,
        order=min(lags - 1, 2),
        decay=decay,
        relaxation=max(decay, float(local)),
        exposure=exposure,
        inflation=max(1 / least, 1.0) * stride,
        regression=regression,
        edges=edges,
    )


def _floored(matrices: np.ndarray, unit: np.ndarray, floor: float) -> np.ndarray:
    """Raise the eigenvalues of unit @ matrices @ unit to ``floor``."""
    values, vectors = np.linalg.eigh(unit @ matrices @ unit)
    root = np.linalg.solve(unit, vectors)
    return root * values.clip(floor)[..., None, :] @ root.mT


def _outer(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Multiply the ``first`` of (..., lags, rank) moves by each of the ``later`` ones."""
    return first[..., :1, :, None] * later[..., None, :]


def _combined(covariances: np.ndarray, combination: np.ndarray) -> np.ndarray:
    values = np.tensordot(covariances, combination, (2, 0))
    return (values + values.mT) / 2
