"""Trajectories of the lattice's jump process, by Gillespie's algorithm."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchep.currents import FieldFunction
from torchep.errors import InputError, positive, whole
from torchep.exact.lattice import Lattice
from torchep.limits import MAX_SEED

_MAX_JUMPS = 10**8


@dataclass(frozen=True)
class JumpTrajectory:
    """Every jump of one trajectory. ``times`` (jumps + 1,) holds 0, then each jump's time."""

    times: np.ndarray
    _lattice: Lattice
    _start: int
    _moves: np.ndarray  # an edge's index; past the number of edges, that edge backwards

    @property
    def positions(self) -> np.ndarray:
        """The (jumps + 1, dim) positions: the start, and then where each jump arrives."""
        arrivals = self._lattice.edges[::-1].ravel()[self._moves]
        return self._lattice.positions[np.append(self._start, arrivals)]

    def accumulated(self, field: FieldFunction | np.ndarray) -> np.ndarray:
        """Return the (jumps + 1,) sums of the edge weights crossed up to each of ``times``."""
        weights = self._lattice.edge_weights(field)
        return np.append(0, np.append(weights, -weights)[self._moves].cumsum())


def gillespie(
    lattice: Lattice, duration: float, batch: int = 1, seed: int = 0
) -> Iterator[JumpTrajectory]:
    """Yield ``batch`` independent steady-state trajectories of the lattice's jump process.

    Gillespie's algorithm draws every jump and its waiting time, so there is no error from a time
    step. Each trajectory lasts for ``duration``, and is made only when it is asked for. It has the
    (jumps + 1,) ``times``, the (jumps + 1, dim) ``positions``, and ``accumulated(field)``, which is
    the field's current up to each of those times.

    >>> import torchep
    >>> ring = torchep.Ring(drive=1, amplitude=0)  # The rate is drive² / diffusion = 1.
    >>> lattice = torchep.exact.Lattice(ring, sites=20)
    >>> [path] = torchep.exact.gillespie(lattice, duration=2000)
    >>> round(path.accumulated(ring.force())[-1] / 2000)
    1
    """
    duration, batch = positive("duration", duration), whole("batch", batch)
    random = np.random.default_rng(whole("seed", seed, 0, MAX_SEED))
    origins, rates, escape = lattice.edges.ravel(), lattice.rates.ravel(), lattice._escape
    activity = lattice.probability @ escape
    if duration * activity > _MAX_JUMPS:
        raise InputError(
            f"One trajectory would have {duration * activity:.2g} jumps, above the limit of "
            f"{_MAX_JUMPS:.0e}. Use a shorter duration in a larger batch, or fewer sites."
        )
    # Each site's moves, and where their shares of the unit interval meet. Lists, because the
    # walk is serial and Python reads them faster than arrays.
    moves: list[list[int]] = [[] for _ in escape]
    for move, site in enumerate(origins.tolist()):
        moves[site].append(move)
    shares = [(rates[own[:-1]].cumsum() / escape[i]).tolist() for i, own in enumerate(moves)]
    arrivals = lattice.edges[::-1].ravel().tolist()

    def trajectory() -> JumpTrajectory:
        start = site = int(random.choice(len(escape), p=lattice.probability))
        times, taken = [np.zeros(1)], []
        while (left := duration - times[-1][-1]) > 0:
            walk = []
            for u in random.random(min(int(left * activity) + 64, 2**16)).tolist():
                move = moves[site][bisect(shares[site], u)]
                site = arrivals[move]
                walk.append(move)
            taken.append(np.array(walk, np.int32))
            waits = random.standard_exponential(len(walk)) / escape[origins[taken[-1]]]
            times.append(times[-1][-1] + waits.cumsum())
        clock = np.concatenate(times)
        kept = np.searchsorted(clock, duration)
        return JumpTrajectory(clock[:kept], lattice, start, np.concatenate(taken)[: kept - 1])

    return (trajectory() for _ in range(batch))
