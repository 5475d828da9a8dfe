"""The linear model: a Gaussian autoregression in each direction of time, in closed form.

Let G and G̃ be the means of v vᵀ over the windows, read forwards and backwards. Least squares on G
gives a filter W whose residual W v is white, and Q = Wᵀ W is G⁻¹ less the inverse of the part of G
that describes the past. The entropy of a window is a quadratic form, with the mean

    ⟨h⟩ = tr[(Q̃ − Q)(G − G̃)] / 4.

So one pass for each block's G and G̃ serves the fit, the validation, the score and the test.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from torchep.data.blocks import Blocks
from torchep.errors import InputError
from torchep.fields.autoregression import Autoregression
from torchep.fields.past import Past
from torchep.series.windows import grams
from torchep.stats.interval import Scores
from torchep.stats.tolerances import DOUBLE, SINGLE, TINY

# Each of so many parts of the training data is left out in turn, to choose the memory.
_PARTS = 4
# Shares of the diagonal that cover the rounding of sums in float64 and, failing that, in float32.
_RIDGES = (1e-11, 1e-8, 1e-5, 1e-3)


@dataclass(frozen=True)
class LinearFit:
    """One fold's linear model.

    Attributes:
        longest: the longest past that was tried. Every sum is over its windows.
        entries: the entries of its v that the chosen memory keeps.
        gram: (2, n, n) G and G̃ over those entries.
        excess: the variance of the residuals in validation over that in the fit, at least 1.
        rates: the training data's rate with 1, 2, … boxes, up to the chosen number.
        likelihoods: the log-likelihood per window in validation, for every number of boxes.
    """

    model: Autoregression
    longest: Past
    entries: np.ndarray
    gram: np.ndarray
    excess: float
    rates: np.ndarray
    likelihoods: np.ndarray

    @cached_property
    def inverse_factors(self) -> np.ndarray:
        """The (2, n, n) maps that whiten v. Their last rows are W and W̃."""
        return np.stack([_inverse_factor(gram) for gram in self.gram])

    def scores(self, sums: np.ndarray, matrix: np.ndarray, dt: float) -> Scores:
        """Sum h over blocks with these ``grams``. ``spread`` is 2h less a block's whole effect.

        That effect is h, plus the change of ⟨h⟩ with the models' G and G̃ as they move from their
        means towards the block's (the delta method).
        """
        matrix, size, whitening = matrix[self.entries], self.model.past.size(), self.inverse_factors
        whole, of_past = whitening.mT @ whitening, whitening[:, :size].mT @ whitening[:, :size]
        q, odd = whole - of_past, self.gram[0] - self.gram[1]
        entropy = np.stack([q[1] - q[0], q[0] - q[1]])
        through_fit = (whole @ odd @ whole - of_past @ odd @ of_past) * [[[1]], [[-1]]]
        h, effect = (
            np.tensordot(sums, matrix.T @ weights @ matrix, 3) / (4 * self.excess)
            for weights in (entropy, through_fit)
        )
        time = sums[:, 0, 0, 0] * dt
        return Scores(time, h, h - effect - self.rates[-1] * time)

    def odd_sums(self, blocks: Blocks) -> list[np.ndarray]:
        """Return each block's residual × past, forwards less backwards, for two boxes and for all.

        The whitening is that of G + G̃, which does not know the direction of time.
        """
        sums, matrix = grams(blocks, self.longest)
        past = self.model.past
        whitening = _inverse_factor(self.gram.mean(0)) @ matrix[self.entries]
        odd = whitening[past.size() :] @ (sums[:, 0] - sums[:, 1]) @ whitening.T
        return [odd[..., : past.size(2)], odd] if past.boxes > 2 else [odd]

    @property
    def innovation(self) -> np.ndarray:
        """The (rank, rank) covariance of what the past does not predict of a step."""
        root = _factor(self.gram[0])[self.model.past.size() :, self.model.past.size() :]
        return root @ root.T

    @property
    def relaxation(self) -> float:
        """The slowest direction's correlation time in frames: half its power at zero frequency."""
        past = self.model.past
        if not past.straight:
            return float(past.reach)
        level = slice(past.size(1) - past.straight, past.size(1))
        restoring = _inverse_factor(self.gram[0])[past.size() :, level]
        least = linalg.svdvals(restoring @ _factor(self.gram[0][level, level]))[-1]
        return float(0.5 / max(least, SINGLE) ** 2)

    @property
    def trend(self) -> float:
        """The share of the training data's rate that goes if the mean of v is taken out."""
        centred = self.gram - self.gram[:, :, :1] * self.gram[:, :1]
        whole = _entropy(self.gram, self.longest.rank)
        return 1 - _entropy(centred[:, 1:, 1:], self.longest.rank) / max(whole, TINY)

    @property
    def whitening(self) -> np.ndarray:
        """The (size - 1, size) map from the past to entries of zero mean and unit covariance."""
        size = self.model.past.size()
        return _inverse_factor(self.gram.mean(0)[:size, :size])[1:]


def fit_linear(training: Blocks, longest: Past, boxes: int | None = None) -> LinearFit:
    """Fit both directions, by default with the ``boxes`` that predict left-out blocks best."""
    sums, matrix = grams(training, longest)
    windows = sums[:, 0, 0, 0]
    part = ((windows.cumsum() - windows / 2) * _PARTS // max(windows.sum(), 1)).astype(int)
    parts = np.stack([matrix @ sums[part == i].sum(0) @ matrix.T for i in np.unique(part)])
    parts, total = parts[parts[:, 0, 0, 0] > 0], parts.sum(0)
    if len(parts) < 2:
        raise InputError(
            f"Too little data: few stretches hold {longest.reach + 1} frames without a gap. "
            "Record longer tracks, or leave out the very short ones."
        )
    validated = [_losses(total - left_out, left_out, longest) for left_out in parts]
    loss, variance = np.average(validated, 0, parts[:, 0, 0, 0])
    boxes = boxes or int(loss.argmin()) + 1
    excess = max(float(variance[boxes - 1]), 1.0)

    mean = total / total[0, 0, 0]
    rates = []
    for count in range(1, boxes + 1):
        entries = np.r_[: longest.size(count), longest.size() : longest.size() + longest.rank]
        gram = mean[:, entries[:, None], entries]
        rates.append(_entropy(gram, longest.rank) / (excess * training.data.time_step))
    filters = _filters(gram, longest.rank) / np.sqrt(excess)
    model = Autoregression(longest.shortened(boxes), longest.origin.new_tensor(filters))
    return LinearFit(model, longest, entries, gram, excess, np.array(rates), -loss)


def _filters(gram: np.ndarray, rank: int) -> np.ndarray:
    """Return W and W̃, of shape (2, rank, n), for the (2, n, n) G and G̃."""
    return np.stack([_inverse_factor(half)[-rank:] for half in gram])


def _entropy(gram: np.ndarray, rank: int) -> float:
    """Return ⟨h⟩ on the data that gave G and G̃."""
    filters = _filters(gram, rank)
    forwards, backwards = (filters @ (gram[0] - gram[1]) * filters).sum((1, 2))
    return float(backwards - forwards) / 4


def _losses(fitting: np.ndarray, validation: np.ndarray, past: Past) -> np.ndarray:
    """Return the (2, boxes) negative log-likelihood and whitened residual variance of each memory.

    With G = L Lᵀ and z = L⁻¹ v, the residual of the first n entries is L[step, n:] z[n:].
    """
    sizes = np.array([past.size(boxes) for boxes in range(1, past.boxes + 1)])
    found = np.zeros((2, past.boxes))
    for fit, test in zip(fitting, validation, strict=True):
        factor = _factor(fit / fit[0, 0])
        inverse = _inverted(factor)
        rest = factor[past.size() :] * (np.arange(len(fit)) >= sizes[:, None, None])
        expected, residual = rest @ rest.mT, rest @ inverse
        seen = residual @ test @ residual.mT / test[0, 0]
        squares = np.linalg.solve(expected, seen).trace(axis1=1, axis2=2)
        found += [(squares + np.linalg.slogdet(expected)[1]) / 4, squares / (2 * past.rank)]
    return found


def _factor(gram: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor, with the least ridge that makes it exist."""
    # The floor serves entries that never change. Positions have unit spread.
    diagonal = np.diag(np.abs(gram.diagonal()) + DOUBLE)
    for ridge in _RIDGES:
        factor, failed = linalg.lapack.dpotrf(gram + ridge * diagonal, lower=True)
        if not failed:
            return factor
    raise InputError(
        "The coordinates follow from their own past, or from each other, to within rounding. "
        "Leave out columns that are computed from others, or set components."
    )


def _inverted(factor: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(factor, lower=True)[0]


def _inverse_factor(gram: np.ndarray) -> np.ndarray:
    return _inverted(_factor(gram))
