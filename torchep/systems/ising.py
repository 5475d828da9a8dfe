"""The kinetic Ising model: spins that follow each other, with couplings that need not be mutual."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse, special
from torch import Tensor

from torchep.errors import InputError, whole
from torchep.limits import MAX_RASTER_UNITS, MAX_SEED
from torchep.systems.base import Piece, Run, System
from torchep.systems.parameters import finite, finite_array

# The exact rate sums over all pairs of states, for up to so many spins.
_MOST_SUMMED = 10
# Each spin is updated about so often before the first frame, and a piece holds so many values.
_BURN_IN, _PIECE_VALUES = 200, 2**22


class KineticIsing(System):
    """Spins s_i = ±1, whose update draws s′_i with a probability ∝ exp(s′_i Σ_j J_ij s_j).

    In each unit of time all spins are updated, or one that is picked at random, so ``dt`` is a
    whole number. The rate is the heat that the spins give off, which for parallel updates is

        S = Σ (J_ij − J_ji) ⟨s′_i s_j⟩.

    See Aguilera, Moosavi and Shimazaki, Nat. Commun. 12, 1197 (2021). ``entropy_production`` is
    exact for up to 10 spins, for symmetric couplings, and for the ring with parallel updates.
    Otherwise it is None. Give ``estimate`` the frames with ``layout="raster"``.

    Args:
        spins: their number.
        beta: the size of the couplings. Each spin draws its ``inputs`` from N(0, β² / inputs).
        inputs: the number of other spins that each one follows.
        ring: instead, each spin follows only the one before it, with J = β.
        symmetric: replace J with (J + Jᵀ) / √2, which is an equilibrium.
        sequential: update one spin at a time.
        couplings: your own matrix J, in place of the first four arguments.
        seed: for the couplings.

    On the one-way ring, each spin produces β tanh β in each step:

    >>> import torchep
    >>> round(torchep.KineticIsing(spins=20, beta=0.5, ring=True).entropy_production / 20, 6)
    0.231059
    """

    layout, period, diffusion = "raster", (), None
    _methods = ("exact",)

    def __init__(
        self,
        spins: int = 10,
        beta: float = 1.0,
        inputs: int = 6,
        ring: bool = False,
        symmetric: bool = False,
        sequential: bool = False,
        couplings: Any = None,
        seed: int = 0,
    ) -> None:
        n, beta = whole("spins", spins, 3, MAX_RASTER_UNITS), finite("beta", beta)
        generator = np.random.default_rng(whole("seed", seed, 0, MAX_SEED))
        j = beta * np.roll(np.eye(n), -1, 1)
        if couplings is not None:
            j = finite_array("couplings", couplings)
            if j.ndim != 2 or not 1 < len(j) == j.shape[1] or j.diagonal().any():
                raise InputError("couplings must be a square matrix with zeros on its diagonal.")
        elif not ring:
            j, inputs = np.zeros((n, n)), whole("inputs", inputs, most=n - 1)
            for i in range(n):
                others = (i + 1 + generator.choice(n - 1, inputs, replace=False)) % n
                j[i, others] = beta * generator.standard_normal(inputs) / np.sqrt(inputs)
        self.couplings = (j + j.T) / np.sqrt(2) if symmetric else j
        self.dimensions, self.sequential = len(j), sequential
        if np.array_equal(self.couplings, self.couplings.T):
            self.entropy_production = 0.0
        elif len(j) <= _MOST_SUMMED:
            self.entropy_production = self._summed_rate()
        elif ring and couplings is None and not sequential:
            self.entropy_production = float(n * beta * np.tanh(beta))

    def drift(self, x: Tensor) -> Tensor:
        raise InputError("Spins have no drift. Their motion is given by their couplings.")

    def _summed_rate(self) -> float:
        """Return Σ p(s) p(s′ | s) log[p(s′ | s) / p(s | s′)], over all pairs of states."""
        n = self.dimensions
        s = np.array(list(product((-1.0, 1.0), repeat=n)))
        fields = s @ self.couplings.T
        step = special.softmax(fields @ s.T, 1)
        if self.sequential:
            step, every = np.zeros_like(step), np.arange(len(s))[:, None]
            step[every, every ^ 2 ** np.arange(n)[::-1]] = special.expit(-2 * s * fields) / n
            np.fill_diagonal(step, 1 - step.sum(1))
        steady = np.linalg.solve(np.eye(len(s)) - step.T + 1, np.ones(len(s)))
        flow = steady.clip(0)[:, None] * step
        return float((special.xlogy(flow, step) - special.xlogy(flow, step.T)).sum())

    def _pieces(self, run: Run) -> Iterator[Piece]:
        if run.dt % 1:
            raise InputError(f"dt counts the updates between frames, so it cannot be {run.dt:g}.")
        # Each update needs the one before and is small, so the host is fastest.
        generator = np.random.default_rng(run.generator.initial_seed() if run.generator else 0)
        n, tracks, matrix = self.dimensions, np.arange(run.batch), sparse.csr_array(self.couplings)
        s = generator.choice([-1.0, 1.0], (run.batch, n))

        def advance(updates: int) -> np.ndarray:
            place: Any
            for _ in range(updates):
                if self.sequential:
                    i = generator.integers(n, size=run.batch)
                    place, field = (tracks, i), (self.couplings[i] * s).sum(1)
                else:
                    place, field = (tracks, slice(None)), (matrix @ s.T).T
                s[place] = np.where(2 * field > generator.logistic(size=field.shape), 1, -1)
            return s.astype(np.int8)

        advance(_BURN_IN * (n if self.sequential else 1))
        size = max(_PIECE_VALUES // s.size, 1)
        for frame in range(0, run.steps, size):
            frames = [advance(int(run.dt)) for _ in range(min(size, run.steps - frame))]
            yield Piece(0, frame, run.tensor(np.stack(frames, 1)))
