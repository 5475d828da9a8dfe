"""A hidden Markov model of visits, in which each observed state stands for m hidden ones.

A letter is a visit to x, its dwell time's bin, and the jump to x′. Its (m, m) matrix M holds the
chance of that letter, from each hidden state on entering x to each on entering x′. A stretch has

    P = π(x₀, x₁) M(x₁, τ₁, x₂) M(x₂, τ₂, x₃) ... 1,

where π is the chance of a jump and of the hidden state that it enters. Any Markov process whose
states were merged has this form. The entropy is log P(stretch) − log P(reversed stretch).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from torchep.data.visits import Visits
from torchep.methods.discrete.chain import PSEUDO_COUNT
from torchep.methods.discrete.forward import expected_uses, log_chances
from torchep.methods.discrete.words import Alphabet

# A fit ends when a step gains less than this many nats. Noise alone gives half a nat to a weight.
_TOLERANCE, _MOST_STEPS = 0.05, 200
# A fit sees memory up to this many visits. Its cost has a part that grows with the length alone.
_PIECE = 64


@dataclass(frozen=True)
class Letters:
    """The numbering of letters, as a (pairs + 1, bins + 1) grid.

    Each pair of states that was seen either way has a row. Its last column is π, which forgets the
    past and begins a stretch. The last row serves pairs that were never seen, and a stretch's end.

    Attributes:
        pair: (states, states) the row of each pair.
        source: (pairs,) the state that each leaves.
    """

    alphabet: Alphabet
    pair: np.ndarray
    source: np.ndarray

    @classmethod
    def fitted(cls, visits: Visits, alphabet: Alphabet) -> "Letters":
        jumps = visits.jumps(alphabet.states)
        source, target = np.nonzero(jumps + jumps.T)
        pair = np.full(jumps.shape, len(source), np.int32)
        pair[source, target] = np.arange(len(source))
        return cls(alphabet, pair, source)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source), self.alphabet.bins

    def spelled(self, visits: Visits) -> np.ndarray:
        """Return each visit's letter."""
        pairs, bins = self.shape
        pair = self.pair[visits.state, np.roll(visits.state, -1)]
        pair[visits.remaining == 0] = pairs
        return pair * (bins + 1) + np.where(visits.begins, bins, self.alphabet.binned(visits))

    def pieces(self, visits: Visits, most: int) -> np.ndarray:
        """Cut out (length, pieces) letters, evenly spread and at ``most`` so many in all."""
        pairs, bins = self.shape
        letters = self.spelled(visits)
        pieces = np.pad(letters, (0, -len(letters) % _PIECE), constant_values=pairs * (bins + 1))
        pieces = pieces.reshape(-1, _PIECE)
        count = min(len(pieces), most // _PIECE)
        pieces = pieces[np.linspace(0, len(pieces) - 1, count, dtype=int)]
        pieces[:, 0] += bins - pieces[:, 0] % (bins + 1)
        return np.ascontiguousarray(pieces.T, np.intp)

    def row_sums(self, matrices: np.ndarray) -> np.ndarray:
        """Sum over all that may follow each hidden state, in a shape that divides ``matrices``."""
        totals = np.array([np.bincount(self.source, row) for row in matrices.sum((1, 3))])
        return totals[:, None, self.source, None]


@dataclass(frozen=True)
class HiddenMarkov:
    """``start`` is π, of shape (m, pairs), and ``matrices`` is M, of shape (m, m, pairs, bins)."""

    letters: Letters
    start: np.ndarray
    matrices: np.ndarray

    @classmethod
    def normalised(
        cls, letters: Letters, start: np.ndarray, matrices: np.ndarray
    ) -> "HiddenMarkov":
        return cls(letters, start / start.sum(), matrices / letters.row_sums(matrices))

    @classmethod
    def random(
        cls, letters: Letters, pieces: np.ndarray, hidden: int, generator: np.random.Generator
    ) -> "HiddenMarkov":
        """Return the Markov chain with random weights on its hidden states, to start a fit from."""
        pairs, bins = letters.shape
        counts = np.bincount(pieces.ravel(), minlength=(pairs + 1) * (bins + 1)) + PSEUDO_COUNT
        counts = counts.reshape(pairs + 1, bins + 1)[:-1]
        weights = generator.uniform(0.2, 1.8, (hidden, hidden, pairs, bins))
        start = np.tile(counts.sum(1), (hidden, 1))
        return cls.normalised(letters, start, counts[:, :-1] * weights)

    @property
    def hidden(self) -> int:
        return len(self.start)

    def log_likelihoods(self, visits: Visits) -> np.ndarray:
        """Return, for each visit, the log chance of its letter given the stretch so far."""
        letters, (pairs, bins) = self.letters.spelled(visits), self.letters.shape
        result = log_chances(self._table(), letters)
        # A jump that was never seen, either way, is as unlikely as the rarest letter.
        unseen = (letters >= pairs * (bins + 1)) & (visits.remaining > 0)
        result[unseen] = np.log(self.matrices.sum(1).min())
        return result

    def entropy(self, visits: Visits) -> np.ndarray:
        """Return terms, one for each visit, that add up to each stretch's entropy."""
        return self.log_likelihoods(visits) - self.log_likelihoods(visits.reversed())[::-1]

    def fitted(self, pieces: np.ndarray) -> "HiddenMarkov":
        """Climb from here to the most likely model, with half a count added to each letter.

        Expectation-maximisation needs thousands of steps. L-BFGS needs about fifty if it works on
        the square roots of the expected uses, in which the curvature is nearly uniform.
        """
        prior, split = PSEUDO_COUNT / self.hidden, self.start.size

        def model(roots: np.ndarray) -> HiddenMarkov:
            start, matrices = np.split(roots**2, [split])
            shaped = start.reshape(self.start.shape), matrices.reshape(self.matrices.shape)
            return self.normalised(self.letters, *shaped)

        def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
            trial = model(roots)
            likelihood, starts, uses = trial._uses(pieces, prior)
            likelihood += prior * (np.log(trial.start).sum() + np.log(trial.matrices).sum())
            starts -= trial.start * starts.sum()
            uses -= trial.matrices * self.letters.row_sums(uses)
            return -likelihood, -2 * np.append(starts, uses) / roots

        likelihood, starts, uses = self._uses(pieces, prior)
        found = optimize.minimize(
            loss,
            np.sqrt(np.append(starts, uses)),
            jac=True,
            method="L-BFGS-B",
            # The prior keeps every entry above this, and a bound keeps each step from overshooting.
            bounds=optimize.Bounds(np.sqrt(prior) / 2, np.inf),
            options={"maxiter": _MOST_STEPS, "ftol": _TOLERANCE / max(abs(likelihood), 1)},
        )
        return model(found.x)

    def _uses(self, pieces: np.ndarray, prior: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log likelihood, and the expected uses of π and M with ``prior`` added."""
        likelihood, uses = expected_uses(self._table(), pieces)
        uses = uses.reshape(*uses.shape[:2], len(self.letters.source) + 1, -1)[:, :, :-1]
        return likelihood, uses[..., -1].sum(0) + prior, uses[..., :-1] + prior

    def _table(self) -> np.ndarray:
        m, _, pairs, bins = self.matrices.shape
        table = np.full((m, m, pairs + 1, bins + 1), 1 / m)
        table[:, :, :pairs, :bins], table[:, :, :pairs, bins] = self.matrices, self.start
        return table.reshape(m, m, -1)
