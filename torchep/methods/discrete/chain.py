"""Markov chains of visits, of any order, from the counts n(w) of words.

At order 1 a jump's entropy is the affinity log n(i → j) / n(j → i), which gives Schnakenberg's
rate. Each longer word w adds what it shows beyond its parts,

    Δ(w) = log [n(w) / e(w)] − log [n(w̃) / e(w̃)],   e(w) = n(prefix) n(suffix) / n(middle),

where w̃ is the reverse, and e the count that the order below expects. Summed over all words up to
order k, this is the log ratio of a stretch and its reverse under the chain of that order. Δ changes
sign under reversal whatever the counts are, so on reversible held-out data its mean is zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from torchep.data.visits import Visits
from torchep.methods.discrete.words import Alphabet, WordCounts, Words
from torchep.stats.tolerances import LEAST_EXPECTED, SINGLE, TINY_SINGLE

# For a Poisson count n of mean λ, log(n + ½) has the mean log λ up to terms in 1 / λ².
PSEUDO_COUNT = 0.5
# Two states fix the state before each visit, so that their memory first shows at order 3.
TESTED_ORDER = 3


def affinity(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    return np.log((forward + PSEUDO_COUNT) / (backward + PSEUDO_COUNT))


@dataclass(frozen=True)
class Chain:
    """The entropy Δ of each word, in one table for each order from 1."""

    alphabet: Alphabet
    tables: list[WordCounts]

    @classmethod
    def fitted(cls, words: Words, order: int) -> "Chain":
        return cls(words.alphabet, [_increments(words, k) for k in range(1, order + 1)])

    def sums(self, words: Words) -> tuple[float, float]:
        """Return the entropy of ``words``, and the spread that ``stats.interval`` asks for.

        An error in the count of a jump moves the rate by 1 − exp(−Δ), so the spread Δ²/2 of weak
        driving becomes Δ − 1 + exp(−Δ). Longer words add little, and keep the simple form.
        """
        entropy = spread = 0.0
        for order, table in enumerate(self.tables, 1):
            counts = words.counts(order)
            delta = table[counts.words]
            entropy += counts.values @ delta
            spread += counts.values @ (delta + np.expm1(-delta) if order == 1 else delta**2 / 2)
        return float(entropy), float(spread)


def log_likelihoods(fitting: Words, visits: Visits, order: int, lower: np.ndarray) -> np.ndarray:
    """Return log P(dwell time, next state | the ``order`` - 1 jumps before) for each visit.

    ``lower`` holds those of the order below. They serve where the past is too short, and as the
    prior, with the weight of one observation for each thing that may follow.
    """
    alphabet, counts = fitting.alphabet, fitting.counts(order)
    words, inside = Words(visits, alphabet).spelled(order)
    distinct, place = np.unique(words[inside], return_inverse=True)
    distinct = distinct.astype(np.int64)
    contexts = counts.sharing(alphabet.prefix, distinct)
    targets = np.bincount(alphabet.last_letter(fitting.counts(1).words)[0], None, alphabet.states)
    outcomes = np.maximum(targets, 1) * (alphabet.bin_of[:, -1] + 1)
    weight = outcomes[alphabet.last_letter(distinct)[0]]
    at = np.flatnonzero(inside) + order - 1
    result = lower.copy()
    seen = counts[distinct][place] + weight[place] * np.exp(lower[at])
    result[at] = np.log(seen / (contexts + weight)[place])
    return result


def memoryless_log_likelihoods(fitting: Words, visits: Visits) -> np.ndarray:
    """The same at order 1, where dwell time and next state depend on the present state alone."""
    alphabet, pairs = fitting.alphabet, fitting.counts(2)
    source, dwell, target = alphabet.last_letter(pairs.words)
    dwells = PSEUDO_COUNT * (np.arange(alphabet.bins) <= alphabet.bin_of[:, -1:])
    jumps = np.full((alphabet.states, alphabet.states), PSEUDO_COUNT / alphabet.states)
    np.add.at(dwells, (source, dwell), pairs.values)
    np.add.at(jumps, (source, target), pairs.values)
    dwells, jumps = (counts / counts.sum(1, keepdims=True) for counts in (dwells, jumps))
    state = visits.state
    chance = dwells[state, alphabet.binned(visits)] * jumps[state, np.roll(state, -1)]
    return np.log(chance) * visits.whole


def memory_p_value(words: Words) -> float:
    """Return the chance of counts this far from e(w) without memory, by Pearson's test."""
    p_values = [1.0]
    for order in range(2, TESTED_ORDER + 1):
        counts = words.counts(order)
        expected, variance = _expected(words, counts.words, order)
        common = expected >= LEAST_EXPECTED
        misfit = np.square(counts.values - expected)[common] @ (1 / expected[common])
        # Where the margins fix every count, as for two states at order 2, there is nothing to test.
        if (freedom := variance[common].sum()) > SINGLE:
            p_values.append((TESTED_ORDER - 1) * special.chdtrc(max(freedom, 1), misfit))
    return float(min(p_values))


def _increments(words: Words, order: int) -> WordCounts:
    alphabet, counts = words.alphabet, words.counts(order)
    both = np.union1d(counts.words, alphabet.reverse(counts.words, order))
    mirror = np.searchsorted(both, alphabet.reverse(both, order))
    seen = counts[both]
    if order == 1:
        return WordCounts(both, affinity(seen, seen[mirror]))
    expected, _ = _expected(words, both, order)
    excess = affinity(seen, expected)
    # A word that is not expected even once, in one direction, cannot show an excess.
    shown = np.minimum(expected, expected[mirror]) >= 1
    return WordCounts(both, (excess - excess[mirror]) * shown)


def _expected(words: Words, wanted: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return e(w), and the variance of n(w) − e(w) over e(w) if the order below is right.

    The words with one middle form a contingency table, whose margins are the parts' counts.
    """
    alphabet, counts = words.alphabet, words.counts(order)

    middle = counts.sharing(lambda w: alphabet.suffix(alphabet.prefix(w), order - 1), wanted)
    middle = np.maximum(middle, 1)
    parts = [alphabet.prefix, lambda w: alphabet.suffix(w, order)]
    if order == 2:
        # The one dwell time is in neither part, and is expected to depend on its state alone.
        parts.append(lambda w: w // alphabet.base % alphabet.base)
    shares = np.array([counts.sharing(part, wanted) for part in parts]) / middle
    joint = shares.prod(0)
    fitted = joint * (1 + (1 / np.maximum(shares, TINY_SINGLE) - 1).sum(0))
    return middle * joint, 1 - fitted
