"""Words of consecutive visits, and their counts.

A word of order k is k jumps: k + 1 states, with the dwell times of all but the first and the last,

    w = (x₀, x₁, τ₁, ..., x_(k−1), τ_(k−1), x_k).

Its reverse is the same list read backwards. A dwell time is given as one of a few bins, which can
only lower the divergence between a sequence and its reverse. A word is stored as one integer, with
a digit for each visit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchep.data.visits import GRADES, Visits

# The share of a state's visits that end before each bin's edge. Each bin takes half of what is
# left, because long stays tell lifetimes apart best. The first is split, to show brief ones.
_QUANTILES = np.array([0.2, *(1 - 0.5 ** np.arange(1, 11))])
# The last bin holds at least this many visits, so that its share is known to a tenth.
_LEAST_VISITS = 100
# Memory that is longer than this is left to the hidden Markov model.
_LONGEST_ORDER = 8


@dataclass(frozen=True, eq=False)
class Alphabet:
    """The digits of words. ``bin_of`` is (states, GRADES): the bin of each grade of dwell time."""

    bin_of: np.ndarray

    @classmethod
    def fitted(cls, visits: Visits, states: int) -> "Alphabet":
        counts = np.bincount(_graded(visits)[visits.whole], minlength=states * GRADES)
        bin_of = np.zeros((states, GRADES), np.int32)
        for state, below in enumerate(counts.reshape(states, GRADES).cumsum(1)):
            # Whole numbers of frames make quantiles coincide.
            edges = np.unique(np.searchsorted(below, _QUANTILES * below[-1]))
            edges = edges[below[-1] - below[edges] >= _LEAST_VISITS]
            bin_of[state] = np.searchsorted(edges, np.arange(GRADES))
        return cls(bin_of)

    @property
    def states(self) -> int:
        return len(self.bin_of)

    @cached_property
    def bins(self) -> int:
        return int(self.bin_of.max()) + 1

    @property
    def base(self) -> int:
        return self.states * self.bins

    @property
    def longest_order(self) -> int:
        return min(_LONGEST_ORDER, int(62 / np.log2(self.base)) - 1)

    def binned(self, visits: Visits) -> np.ndarray:
        return self.bin_of.take(_graded(visits))

    def prefix(self, words: np.ndarray) -> np.ndarray:
        """Drop the last jump."""
        return words // (self.base * self.bins) * self.bins

    def suffix(self, words: np.ndarray, order: int) -> np.ndarray:
        """Drop the first jump."""
        unit = self.base ** (order - 1)
        return words // (unit * self.bins) % self.states * (unit * self.bins) + words % unit

    def reverse(self, words: np.ndarray, order: int) -> np.ndarray:
        backwards = np.zeros_like(words)
        for _ in range(order + 1):
            words, digit = np.divmod(words, self.base)
            backwards = backwards * self.base + digit
        return backwards

    def last_letter(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the state that the last jump leaves, that visit's bin, and the state it enters."""
        source, dwell = np.divmod(words // self.base % self.base, self.bins)
        return source, dwell, words % self.base // self.bins


@dataclass(frozen=True)
class WordCounts:
    """A value for each of some sorted ``words``, and zero for any other."""

    words: np.ndarray
    values: np.ndarray

    def __getitem__(self, words: np.ndarray) -> np.ndarray:
        if not len(self.words):
            return np.zeros(len(words))
        place = np.searchsorted(self.words, words).clip(max=len(self.words) - 1)
        return np.where(self.words[place] == words, self.values[place], 0.0)

    def sharing(self, part: Callable[[np.ndarray], np.ndarray], words: np.ndarray) -> np.ndarray:
        """Return, for each of ``words``, the summed values of those that have the same ``part``."""
        return self.summed(part(self.words), self.values)[part(words)]

    @classmethod
    def summed(cls, words: np.ndarray, values: np.ndarray) -> "WordCounts":
        distinct, place = np.unique(words, return_inverse=True)
        return cls(distinct, np.bincount(place, values, len(distinct)))


class Words:
    """The words of some visits. Each order is counted when it is first asked for."""

    def __init__(self, visits: Visits, alphabet: Alphabet) -> None:
        self.visits, self.alphabet = visits, alphabet
        self._ends = visits.state.astype(np.int32) * alphabet.bins
        self._counts: dict[int, WordCounts] = {}

    @cached_property
    def _digits(self) -> np.ndarray:
        return self._ends + self.alphabet.binned(self.visits)

    def spelled(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the word that begins at each visit, and whether it lies within one stretch."""
        base, count = self.alphabet.base, max(len(self._ends) - order, 0)
        words: np.ndarray = self._ends[:count].astype("i4" if base ** (order + 1) < 2**31 else "i8")
        for place in range(1, order + 1):
            words *= base
            words += (self._digits if place < order else self._ends)[place : place + count]
        return words, self.visits.remaining[:count] >= order

    def counts(self, order: int) -> WordCounts:
        if order not in self._counts:
            words, inside = self.spelled(order)
            if self.alphabet.base ** (order + 1) <= 4 * len(words):
                counts = np.bincount(words[inside])
                distinct = np.flatnonzero(counts)
                counts = counts[distinct]
            else:
                distinct, counts = np.unique(words[inside], return_counts=True)
            self._counts[order] = WordCounts(distinct.astype(np.int64), counts.astype(np.float64))
        return self._counts[order]


def _graded(visits: Visits) -> np.ndarray:
    return visits.state.astype(np.intp) * GRADES + visits.grade
