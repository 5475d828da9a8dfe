"""The witness: a held-out lower bound on the rate, from pairs of frames.

For any function h(x, x′) = −h(x′, x) of a pair of frames,

    ⟨h⟩ + 1 − ⟨e^(−h)⟩

is at most the Kullback–Leibler divergence between the pair and its reverse, and equals it if h is
their log ratio (Kim, Bae, Lee and Jeong, Phys. Rev. Lett. 125, 140604, 2020). If no variable
changes sign with time, that divergence is at most the rate times the time that the pair spans. This
needs no diffusion, no small step and no correction. It fails for inertia and behind a filter.

With odd coordinates there is no such bound. The pair's divergence then includes that between one
frame z and its image ε z, which does not grow with time and is not dissipation. To subtract it
would take an upper bound on it, which no choice of h gives.

Here h is a weighted sum of the functions of ``pairs``. For each part of the data, the other parts
choose the lag and the functions, and fit the weights by logistic regression of pairs against their
reverses.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from torchep.data.splits import BLOCKS
from torchep.diagnostics.evidence import Evidence, MotionEvidence
from torchep.methods.witness.pairs import Odd, Pairs, Part
from torchep.results import SIGNIFICANCE, Witness
from torchep.stats.interval import independent_groups
from torchep.stats.jackknife import mean_rate
from torchep.stats.linear_algebra import cholesky, whitened
from torchep.stats.significance import grouped_p_value
from torchep.stats.tolerances import MATERIAL, NEGLIGIBLE, TINY

# The lags double up to this, and up to a quarter of a block or of a track.
_LONGEST_LAG = 256
# An instrument's own divergence levels off within so many lags, and may be a third of a bound.
_FIRST_LAGS, _ABOVE_OFFSET = 3, 3
_NEWTON_STEPS, _LIMITS, _UNSEEN = 20, 5, 10

E = TypeVar("E", bound=Evidence)


class _Function(NamedTuple):
    """h is the sum of these ``columns`` with these ``weights``, and at ``most`` so large."""

    columns: np.ndarray
    weights: np.ndarray
    most: float


class _Lag(NamedTuple):
    """The functions at one lag, with their (parts, groups, functions) sums and each part's gram."""

    span: int
    odd: Odd
    counts: np.ndarray
    sums: np.ndarray
    grams: np.ndarray

    @classmethod
    def of(cls, odd: Odd, span: int) -> "_Lag":
        edges = [np.linspace(0, f.shape[1], BLOCKS // len(odd.values) + 1) for f in odd.values]
        cuts = np.array(edges).astype(np.int64)
        sums = [
            [f[:, a:b].sum(1) for a, b in pairwise(c)]
            for f, c in zip(odd.values, cuts, strict=True)
        ]
        grams = np.array([f @ f.T for f in odd.values], float)
        return cls(span, odd, np.diff(cuts), np.array(sums, float), grams)

    def whitened(self, parts: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return (groups, columns) sums, each of what its function adds to the earlier ones."""
        gram = self.grams[parts].sum(0)[np.ix_(columns, columns)] / max(self.counts[parts].sum(), 1)
        scale = np.sqrt(gram.diagonal() + TINY)
        sums = np.concatenate(self.sums[parts])[:, columns] / scale
        return whitened(cholesky(gram / np.outer(scale, scale)), sums[..., None])[..., 0]

    def gains(self, parts: np.ndarray, h: "_Function") -> np.ndarray:
        """Return the mean of h + 1 − e^(−h) in each group of these ``parts``, per frame."""
        f = np.concatenate([self.odd.values[part][h.columns] for part in parts], 1)
        totals = np.append(0, np.cumsum(_gain(h.weights @ f, h.most), dtype=float))
        counts = self.counts[parts].ravel()
        return np.diff(totals[np.append(0, counts.cumsum())]) / np.maximum(counts, 1) / self.span

    def promise(self, parts: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Return the bound for small h, its error, and the functions that add to it."""
        columns, counts = np.arange(self.sums.shape[2]), self.counts[parts].ravel()
        z = self.whitened(parts, columns)
        mean = z.sum(0) / max(counts.sum(), 1)
        noise = np.square(z - counts[:, None] * mean).sum(0) / max(counts.sum(), 1) ** 2
        kept = (mean**2 > 4 * noise) & (columns >= self.odd.idle)
        gain, error = 2 * (mean**2 - 2 * noise) @ kept, 4 * np.sqrt(mean**2 * noise @ kept)
        return gain, error, kept | (columns < self.odd.idle)


def witnessed(parts: Sequence[Part], evidence: E, thorough: bool = False) -> E:
    """Return the ``evidence`` with the witness of these ``parts`` of its data, where it applies."""
    if not parts or not isinstance(evidence, MotionEvidence) or evidence.smooth:
        return evidence
    bound, p_value = _witness(parts, evidence, thorough)
    return replace(evidence, witness=bound, p_value=min(p_value, evidence.p_value))


def _witness(
    parts: Sequence[Part], evidence: MotionEvidence, thorough: bool
) -> tuple[Witness, float]:
    """Return the bound from these ``parts`` of the data, and a p-value that uses no field."""
    data, motion = evidence.data, evidence.motion
    # A motor never returns to where a field was fitted.
    parts = [(part, None if evidence.travelling else field) for part, field in parts]
    pairs = Pairs(parts, evidence.scales, [*evidence.scales.angles, *evidence.travelling], thorough)
    shortest = min(part.typical_length(0.8) for part, _ in parts)
    longest = max(min(_LONGEST_LAG, shortest // 4, data.steps // BLOCKS // 4), 1)
    # An exposure, or a channel that is read late, reaches one frame further.
    reach = int(motion.blurred.any() or motion.delayed)
    frames = [2**n for n in range(longest.bit_length())]
    lags = [_Lag.of(odd, k + reach) for odd, k in zip(pairs.odd(frames), frames, strict=True)]
    suspect = evidence.outlasts(2) and bool(reach or motion.noise.any())
    every, means, spans = np.arange(len(parts)), [], []
    for part in every:
        lag, h = _chosen(lags, every[every != part], suspect)
        means.append(lag.gains(every[[part]], h))
        spans.append(lag.span)

    time = np.repeat([part.steps / len(means[0]) for part, _ in parts], len(means[0]))
    joined = np.ones(len(time) - 1, bool)
    groups = independent_groups(joined, time.mean() * data.time_step, evidence.memory)
    amounts, time = np.bincount(groups, np.concatenate(means) * time), np.bincount(groups, time)
    value, error = mean_rate(amounts, time * data.time_step)
    # Where h is zero the groups show no scatter, but a few k_B in all would not have been seen.
    covered = min(lags[0].counts.sum() * np.median(spans), data.steps) * data.time_step
    error = float(np.hypot(error, _UNSEEN / covered))
    half = special.stdtrit(len(time) - 1, 0.975) * error
    # Its many tests act at a small share of the level, so the method's own test keeps nearly all.
    p_value = min(len(lags) * min(_p_value(lag, groups) for lag in lags) / NEGLIGIBLE, 1.0)
    low = max(value - half, 0.0) * (min(p_value, evidence.p_value) < SIGNIFICANCE)
    ends = float(low), float(max(value, 0.0) + half)
    return Witness(max(value, 0.0), error, ends, float(np.median(spans)) * data.time_step), p_value


def _chosen(lags: list[_Lag], parts: np.ndarray, suspect: bool) -> tuple[_Lag, _Function]:
    """Return the lag whose bound has the highest lower end on these ``parts``, and its h.

    A current's divergence grows in proportion to the lag, and what an instrument adds does not. So
    if one is ``suspect``, a lag counts only if its divergence is well above the offset that the
    first few lags point to.
    """
    gains, errors, columns = zip(*(lag.promise(parts) for lag in lags), strict=True)
    divergence, spans = np.array(gains), np.array([lag.span for lag in lags])
    offset = (2 * divergence[:-1] - divergence[1:])[:_FIRST_LAGS].max(initial=0) * suspect
    lows = (divergence - 2 * np.array(errors)) / spans * (divergence >= _ABOVE_OFFSET * offset)
    if not lows.max() > 0:
        return lags[0], _fitted(lags[0], parts, np.zeros_like(columns[0]))
    first = int(lows.argmax())
    found: list[tuple[float, _Lag, _Function]] = []
    # The promise understates a large h, and so the longer lags.
    for lag, kept in zip(lags[first:], columns[first:], strict=True):
        means = lag.gains(parts, h := _fitted(lag, parts, kept))
        found.append((means.mean() - 2 * means.std() / np.sqrt(len(means)), lag, h))
        if means.mean() < max(low for low, *_ in found):
            break
    return max(found, key=lambda entry: entry[0])[1:]


def _fitted(lag: _Lag, parts: np.ndarray, columns: np.ndarray) -> _Function:
    """Maximise Σ log σ(h) over the pairs of these ``parts``, by Newton's method.

    A pair with a large negative h costs e^|h|, and may be too rare to be among the held-out ones.
    So h is limited, as tightly as costs these pairs next to nothing, and always so that one such
    pair costs a small share of the whole bound.
    """
    f = np.concatenate([lag.odd.values[part][columns] for part in parts], 1)
    weights, h, entropy = np.zeros(len(f), np.float32), np.zeros(f.shape[1], np.float32), 0.0
    for _ in range(_NEWTON_STEPS if len(f) else 0):
        wrong = (1 - np.tanh(h / 2)) / 2
        gradient, curvature = f @ wrong, ((f * (wrong * (1 - wrong))) @ f.T).astype(float)
        curvature += np.diag(1e-5 * curvature.diagonal() + TINY)
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < NEGLIGIBLE**2 * entropy + 1:
            break
        weights += step
        entropy = float((h := weights @ f).sum())
    limits = np.linspace(1, np.log(max(MATERIAL * entropy, np.e)), _LIMITS, dtype=np.float32)
    gains = np.array([_gain(h, most).sum() for most in limits])
    return _Function(columns, weights, limits[np.argmax(gains >= (1 - NEGLIGIBLE) * gains.max())])


def _gain(h: np.ndarray, most: float) -> np.ndarray:
    limited = np.clip(h, -most, most)
    return limited + (1 - np.exp(-limited))


def _p_value(lag: _Lag, groups: np.ndarray) -> float:
    """Test whether the ``groups`` agree on the sign of the functions that were not fitted."""
    columns = np.arange(lag.odd.idle + lag.odd.fitted, lag.sums.shape[2])
    z = lag.whitened(np.arange(len(lag.sums)), columns)
    return grouped_p_value(z, np.ones(len(z) - 1, bool), groups)
