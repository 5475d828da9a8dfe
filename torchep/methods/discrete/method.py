"""The discrete method: choose a model of the visits by validation, and score its log ratio.

The models are tried from the simplest: the Markov chain, chains of higher order, and hidden Markov
models. One replaces another only if it predicts the validation blocks better. The choice never
looks at the rate on them, so it cannot select a lucky one.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import default_rng

from torchep.data.blocks import Blocks
from torchep.data.splits import LEAST_STEPS
from torchep.data.states import States
from torchep.data.trajectories import Trajectories
from torchep.data.visits import Visits, block_visits
from torchep.diagnostics.evidence import StateEvidence
from torchep.errors import InputError
from torchep.methods.crossfit import cross_fit
from torchep.methods.discrete.chain import (
    PSEUDO_COUNT,
    TESTED_ORDER,
    Chain,
    log_likelihoods,
    memory_p_value,
    memoryless_log_likelihoods,
)
from torchep.methods.discrete.hidden import HiddenMarkov, Letters
from torchep.methods.discrete.missed import missed_share
from torchep.methods.discrete.pairs import pairs_of
from torchep.methods.discrete.words import Alphabet, WordCounts, Words
from torchep.methods.method import CrossFit, Extras, Method, Model
from torchep.methods.request import Request
from torchep.results import Markov
from torchep.stats.interval import Scores
from torchep.stats.tolerances import DOUBLE, TINY

# With fewer jumps for each state, hardly any jump is seen twice.
_JUMPS_PER_STATE = 10
# A larger model must gain this many standard errors, which one that is no better does in under 2%.
_CLEAR_GAIN = 2
# Larger models are tried if the training data shows memory at this level. It only saves time.
_WORTH_TRYING = 0.01
# The limits of a hidden Markov model. They set its cost, which then no longer grows with the data.
_MOST_HIDDEN, _VISITS_PER_WEIGHT, _SAMPLED_VISITS, _FITTED_VISITS = 6, 5, 2**16, 2**19
# The test of symmetry uses the commonest words of each order. Rarer ones add only noise.
_TESTED_WORDS = 4096


@dataclass(frozen=True, kw_only=True)
class DiscreteModel(Model):
    """One fold's chain and, if it predicts better, the hidden Markov model that scores instead."""

    chain: Chain
    hidden: HiddenMarkov | None
    # What the hidden model adds to the chain's rate on the training data.
    gain: float = 0.0
    missed: float = 0.0

    @property
    def order(self) -> int:
        return len(self.chain.tables)


class Discrete(Method[DiscreteModel]):
    """Jumps between states. With ``markov``, only the chain of order 1 is fitted."""

    name, answers, kinds = "discrete", ("discrete",), ("states",)
    options = ("fit=closed_form",)
    described = "discrete states, whose jumps are counted, with no field and no network"

    def __init__(self, request: Request, first: Blocks, markov: bool = False) -> None:
        super().__init__(request, first)
        self.markov = markov

    @classmethod
    def check(cls, request: Request, data: Trajectories) -> None:
        assert isinstance(data, States)
        jumps = int(Visits.of(data).jumps(states := len(data.labels)).sum())
        if jumps < LEAST_STEPS:
            raise InputError(
                f"Too little data: the state changes {jumps} times, and at least {LEAST_STEPS} "
                "jumps are needed to hold some out. Record longer, or pass more tracks."
            )
        if jumps < _JUMPS_PER_STATE * states:
            raise InputError(
                f"Too many distinct states for so little data: {states} states and {jumps} jumps, "
                f"where each state needs {_JUMPS_PER_STATE}. Merge similar states, or record "
                "longer."
            )

    def fit(self, training: Blocks, fold: int, lead: object) -> DiscreteModel:
        assert isinstance(training.data, States)
        visits, states, dt = _visits(training), len(training.data.labels), training.data.time_step
        words = Words(visits, Alphabet.fitted(visits, states))
        plain = self.markov or memory_p_value(words) > _WORTH_TRYING
        order, model = (1, None) if plain else self._choose(training, words)
        if self.request.memory and not self.markov:
            order = min(self.request.memory, words.alphabet.longest_order)
        chain, duration = Chain.fitted(words, order), max(visits.duration * dt, TINY)
        entropy, gain = chain.sums(words)[0], 0.0
        if model is not None:
            gain = float(model.entropy(visits).sum(dtype=np.float64)) - entropy
            # Where jumps are rare in reverse, the prior on its many letters leaves the hidden model
            # below the bound that the jumps alone prove.
            if entropy + gain < Chain.fitted(words, 1).sums(words)[0]:
                model, gain = None, 0.0
        jumps = visits.jumps(states)
        # A count of zero shows no scatter, so the error of its logarithm is added apart.
        variance = np.square(jumps[jumps.T == 0], dtype=float).sum() / PSEUDO_COUNT
        if model is not None:
            # So is the error of fitting to a share of the visits: a fit adds 2 S / T to Var S.
            variance += 2 * max(entropy + gain, 0) * max(len(visits.state) / _FITTED_VISITS - 1, 0)
        error = np.sqrt(variance)
        missed = missed_share(visits, jumps) if training.data.waits is None else 0.0
        return DiscreteModel(
            chain=chain,
            hidden=model,
            trained=model is not None or order > TESTED_ORDER,
            in_sample=(entropy + gain) / duration,
            systematic=float(error / max(entropy + gain, error, TINY)),
            memory=_relaxation_time(visits, jumps) * dt,
            gain=gain / duration,
            missed=missed,
            unresolved=(entropy + gain) / duration * min(missed / max(1 - missed, TINY), 1),
        )

    def score(self, model: DiscreteModel, blocks: Blocks) -> Scores:
        parts = block_visits(blocks)
        time = np.array([part.duration for part in parts]) * blocks.data.time_step
        sums = [model.chain.sums(Words(part, model.chain.alphabet)) for part in parts]
        entropy, spread = np.transpose(sums)
        if model.hidden is not None:
            terms = model.hidden.entropy(Visits.joined(parts))
            edges = np.cumsum([0, *(len(part.state) for part in parts[:-1])])
            entropy = np.add.reduceat(terms, edges, dtype=np.float64)
            spread = spread + model.gain * time
        return Scores(time, entropy, spread)

    def odd_sums(self, model: DiscreteModel, blocks: Blocks) -> Sequence[np.ndarray]:
        """Return each word's count less its reverse's, over the root of their total, by order.

        The bins and the totals are the same forwards and backwards, so they cannot bias the test.
        """
        parts = [Words(part, model.chain.alphabet) for part in block_visits(blocks)]
        orders = range(1, 2 if self.markov else TESTED_ORDER + 1)
        return [_net_counts(parts, order) for order in orders]

    def thinned(self, fit: CrossFit[DiscreteModel], stride: int, refit: Any) -> Any:
        """A table of events has no frames to drop."""
        assert isinstance(fit.blocks.data, States)
        return refit() if fit.blocks.data.waits is None else None

    def extras(self, fit: CrossFit[DiscreteModel]) -> Extras:
        data, parts = fit.blocks.data, block_visits(fit.blocks)
        assert isinstance(data, States)
        visits, states, markov = Visits.of(data), len(data.labels), fit.rate
        chosen = Counter((m.order, m.hidden.hidden if m.hidden else 1) for m in fit.models)
        (order, hidden), _ = chosen.most_common(1)[0]
        if set(chosen) != {(1, 1)}:
            plain = Discrete(replace(self.request, progress=False), fit.blocks.training(0), True)
            markov = cross_fit(plain, fit.blocks).rate
        evidence = StateEvidence(
            **fit.facts(),
            data=data,
            visits=visits,
            jumps=visits.jumps(states),
            block_jumps=np.array([np.count_nonzero(part.remaining) for part in parts]),
            missed=float(np.mean([model.missed for model in fit.models])),
            used_memory=(order, hidden) != (1, 1),
            memory_p_value=memory_p_value(Words(visits, Alphabet.fitted(visits, states))),
        )
        counts = {"jumps": int(evidence.jumps.sum()), "order": order, "hidden_states": hidden}
        return Extras(
            evidence=evidence,
            figures={"markov": Markov(markov.value, markov.stderr, pairs_of(data, parts))},
            settings={"states": list(data.labels), **counts},
        )

    def _choose(self, training: Blocks, words: Words) -> tuple[int, HiddenMarkov | None]:
        """Return the chain's order, and a hidden Markov model if one predicts better."""
        alphabet, (some, others) = words.alphabet, training.held_back()
        if not len(some):
            return 1, None
        fitting, validation = Words(_visits(some), alphabet), _visits(others)
        chosen, best = 1, memoryless_log_likelihoods(fitting, validation)
        scores = best
        for order in range(2, alphabet.longest_order + 1):
            scores = log_likelihoods(fitting, validation, order, scores)
            if _clearly_better(scores, best):
                chosen, best = order, scores
            elif order >= TESTED_ORDER:
                break

        if not self.request.may_train:
            return chosen, None
        letters = Letters.fitted(words.visits, alphabet)
        model = self._hidden_model(letters, fitting.visits, validation)
        if model is None:
            return chosen, None
        scores = model.log_likelihoods(validation) * validation.whole
        # A chain of higher order is no simpler than this model, so there any gain will do.
        if not (_clearly_better(scores, best) if chosen == 1 else (scores - best).sum() > 0):
            return chosen, None
        if len(fitting.visits.state) < _FITTED_VISITS:
            model = model.fitted(letters.pieces(words.visits, _FITTED_VISITS))
        return chosen, model

    def _hidden_model(
        self, letters: Letters, fitting: Visits, validation: Visits
    ) -> HiddenMarkov | None:
        """Add hidden states while that helps, on a sample. Then fit the best to more visits."""
        pieces, generator = letters.pieces(fitting, _SAMPLED_VISITS), default_rng(self.request.seed)
        model, best = None, None
        for size in range(2, _MOST_HIDDEN + 1):
            if size**2 * np.prod(letters.shape) * _VISITS_PER_WEIGHT > pieces.size:
                break
            trial = HiddenMarkov.random(letters, pieces, size, generator).fitted(pieces)
            scores = trial.log_likelihoods(validation) * validation.whole
            if best is not None and not _clearly_better(scores, best):
                break
            model, best = trial, scores
        if model is None or len(fitting.state) <= _SAMPLED_VISITS:
            return model
        return model.fitted(letters.pieces(fitting, _FITTED_VISITS))


def _visits(blocks: Blocks) -> Visits:
    return Visits.joined(block_visits(blocks))


def _clearly_better(scores: np.ndarray, rival: np.ndarray) -> bool:
    """Errors of prediction are nearly uncorrelated, so their squares add up to the variance."""
    gains = scores.astype(np.float64) - rival
    return bool(gains.sum() > max(_CLEAR_GAIN * np.sqrt(gains @ gains), 1.0))


def _relaxation_time(visits: Visits, jumps: np.ndarray) -> float:
    """Return the slowest relaxation of the reversible chain with the same traffic, in steps."""
    time = np.bincount(visits.state, visits.dwell, len(jumps))
    seen = time > 0
    traffic = (jumps + jumps.T)[np.ix_(seen, seen)] / 2
    laplacian = (np.diag(traffic.sum(1)) - traffic) / np.sqrt(np.outer(time[seen], time[seen]))
    rates = np.linalg.eigvalsh(laplacian)
    # Each set of states that never meets the others has an eigenvalue of zero.
    moving = rates[rates > DOUBLE * rates.max(initial=0)]
    return float(1 / moving[0]) if len(moving) else 0.0


def _net_counts(parts: list[Words], order: int) -> np.ndarray:
    tables = [part.counts(order) for part in parts]
    seen = np.concatenate([table.words for table in tables])
    total = WordCounts.summed(seen, np.concatenate([table.values for table in tables]))
    words = np.unique(np.minimum(total.words, parts[0].alphabet.reverse(total.words, order)))
    mirrored = parts[0].alphabet.reverse(words, order)
    totals = (total[words] + total[mirrored]) * (words != mirrored)
    kept = np.argsort(-totals, kind="stable")[:_TESTED_WORDS]
    net = np.array([table[words[kept]] - table[mirrored[kept]] for table in tables])
    return net / np.sqrt(np.maximum(totals[kept], 1))
