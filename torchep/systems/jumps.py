"""Markov jump processes on a few states, of which an observer may not tell all apart."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import linalg, special
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_SEED, MAX_STATES
from torchep.systems.base import Piece, Run, System
from torchep.systems.parameters import finite, finite_array

if TYPE_CHECKING:
    import pandas as pd

# The number of (step, state) entries that are drawn at a time.
_PIECE_VALUES = 2**22


class MarkovJump(System):
    """A process that jumps from state i to state j at the rate k_ij.

    With the steady probabilities p, its entropy production rate is

        S = Σ p_i k_ij log(k_ij / k_ji).

    ``simulate`` returns the observed state in every frame, with the shape (batch, steps, 1), and
    ``events`` lists every jump with its time. Give ``estimate`` the frames with
    ``dynamics="discrete"``.

    Args:
        rates: the matrix k. Its diagonal is ignored.
        observed: the whole number that each state is seen as. States that share one are merged.

    Attributes:
        probabilities: the steady state p.
        jump_rate: the mean number of jumps per unit time, seen or not.
        entropy_production: the rate of the whole system, whatever is observed.

    A cycle with the rate 2 forwards and 1 backwards has S = (2 − 1) log 2:

    >>> import torchep
    >>> cycle = torchep.MarkovJump([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> round(cycle.entropy_production, 4)
    0.6931
    """

    dimensions, period, diffusion = 1, (None,), None
    _methods = ("exact",)

    def __init__(self, rates: Any, observed: Any = None) -> None:
        k = finite_array("rates", rates)
        if k.ndim != 2 or k.shape[0] != k.shape[1] or not 2 <= len(k) <= MAX_STATES:
            raise InputError(
                f"rates must be a square matrix of 2 to {MAX_STATES} states, not {k.shape}."
            )
        np.fill_diagonal(k, 0)
        if (k < 0).any() or ((k > 0) != (k.T > 0)).any() or connected_components(k > 0)[0] > 1:
            raise InputError(
                "rates must not be negative, must connect all states, and must give every jump a "
                "reverse: without one the entropy production is infinite."
            )
        seen = np.arange(len(k)) if observed is None else finite_array("observed", observed)
        if seen.shape != (len(k),) or (seen % 1 != 0).any() or np.abs(seen).max() > 2**24:
            raise InputError(
                f"observed must hold a whole number for each of the {len(k)} states, not "
                f"{observed!r:.200}."
            )
        self.rates, self.observed = k, seen.astype(np.int64)
        self.probabilities = _steady_state(k)
        flow = self.probabilities[:, None] * k
        self.jump_rate = float(flow.sum())
        self.entropy_production = float(special.kl_div(flow, flow.T).sum())

    def drift(self, x: Tensor) -> Tensor:
        raise InputError("A jump process has no drift. Its motion is given by its rates.")

    def events(self, jumps: int, seed: int = 0) -> "pd.DataFrame":
        """Return a table of the ``time`` at which each observed ``state`` is entered.

        It has a first row at time 0, and then one for each of the ``jumps``. A jump between merged
        states is listed too, and repeats the state.
        """
        import pandas as pd

        generator = np.random.default_rng(whole("seed", seed, 0, MAX_SEED))
        escape = self.rates.sum(1)
        first = generator.choice(len(escape), 1, p=self.probabilities * escape / self.jump_rate)
        walk = _Walk(self.rates / escape[:, None], generator)
        path = np.concatenate([first, *(p[0] for p in walk.pieces(first, whole("jumps", jumps)))])
        waits = generator.standard_exponential(jumps) / escape[path[:-1]]
        return pd.DataFrame({"time": np.append(0, waits.cumsum()), "state": self.observed[path]})

    def _pieces(self, run: Run) -> Iterator[Piece]:
        # The walk is a chain of look-ups in a small table, which the host does fastest.
        seed = run.generator.initial_seed() if run.generator else 0
        generator, states = np.random.default_rng(seed), len(self.rates)
        step = linalg.expm((self.rates - np.diag(self.rates.sum(1))) * run.dt)
        walk, labels = _Walk(step.clip(0), generator), torch.as_tensor(self.observed)
        tracks = max(_PIECE_VALUES // (states * run.steps), 1)
        for track in range(0, run.batch, tracks):
            before = generator.choice(states, min(tracks, run.batch - track), p=self.probabilities)
            frame = 0
            for path in walk.pieces(before, run.steps):
                values = labels[torch.as_tensor(path, dtype=torch.int64)]
                yield Piece(track, frame, values[..., None].to(run.device, run.dtype))
                frame += path.shape[1]


class FlashingRatchet(MarkovJump):
    """A particle on three sites, in a sawtooth potential that is switched on and off at random.

    With the potential on, states 0, 1 and 2 have the energies 0, V and 2V, and the rates between
    them are exp((E_i − E_j) / 2). With it off, in states 3, 4 and 5, the rates are 1. The switch
    ignores the energy, which breaks detailed balance. This is the discrete flashing ratchet of
    Roldán and Parrondo (2010), and it is used like any ``MarkovJump``.

    Args:
        potential: V, in k_B T.
        switching: the rate at which the potential is switched, either way.
        observed: as for ``MarkovJump``. [0, 1, 2, 0, 1, 2] shows the site and hides the switch.

    >>> import torchep
    >>> ratchet = torchep.FlashingRatchet(potential=1.5)
    >>> print(f"{ratchet.entropy_production / ratchet.jump_rate:.4f} k_B per jump")
    0.1306 k_B per jump
    >>> round(torchep.FlashingRatchet(potential=0).entropy_production, 6)  # Nothing drives it.
    0.0
    """

    def __init__(self, potential: float = 1.5, switching: float = 1.0, observed: Any = None):
        if abs(potential := finite("potential", potential)) > 100:
            raise InputError(f"potential must lie within ±100 k_B T, not at {potential:g}.")
        energy = potential * np.arange(3)
        switch = positive("switching", switching) * np.eye(3)
        on = np.exp((energy[:, None] - energy) / 2)
        super().__init__(np.block([[on, switch], [switch, np.ones((3, 3))]]), observed)


class _Walk:
    """Draws paths of the chain with the transition matrix ``step``, without a loop over all steps.

    One random number fixes where every state would go. Many short stretches are therefore followed
    from all states at once, and then joined by picking the path that starts where the last ended.
    """

    def __init__(self, step: np.ndarray, generator: np.random.Generator) -> None:
        below = step.cumsum(1)
        below /= below[:, -1:]
        self.edges, self.generator = np.unique(np.append(below[below < 1], 0)), generator
        targets = [np.searchsorted(row, self.edges, side="right") for row in below]
        self.target = np.column_stack(targets).astype(np.uint8)

    def pieces(self, state: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        """Yield consecutive (tracks, steps) parts of the paths that follow the (tracks,) states."""
        size = max(_PIECE_VALUES // (self.target.shape[1] * len(state)), 1)
        for done in range(0, steps, size):
            path = self._draw(state, min(size, steps - done))
            state = path[:, -1]
            yield path

    def _draw(self, state: np.ndarray, steps: int) -> np.ndarray:
        states, tracks, length = self.target.shape[1], len(state), int(np.sqrt(steps))
        shape = (length, tracks, -(-steps // length))
        cells = np.searchsorted(self.edges, self.generator.random(shape), side="right") - 1
        paths = np.empty((*shape, states), np.uint8)
        now = np.arange(states)
        for cell, path in zip(cells * states, paths, strict=True):
            now = path[...] = self.target.take(cell[..., None] + now)
        chosen, every = [], np.arange(tracks)
        for stretch in range(shape[2]):
            chosen.append(paths[:, every, stretch, state])
            state = chosen[-1][-1]
        return np.concatenate(chosen)[:steps].T


def _steady_state(rates: np.ndarray) -> np.ndarray:
    """Return the steady probabilities, by eliminating the states in turn.

    Nothing is subtracted, so even the probability of a rare state is accurate.
    """
    k = rates.copy()
    for last in range(len(k) - 1, 0, -1):
        k[:last, last] /= k[last, :last].sum()
        k[:last, :last] += np.outer(k[:last, last], k[last, :last])
    p = np.ones(len(k))
    for state in range(1, len(k)):
        p[state] = p[:state] @ k[:state, state]
    return p / p.sum()
