"""The error and the 95% interval of a cross-fitted rate.

A fitted model is the truth plus noise, and held-out data is the truth plus other noise. The rate is
their product, so it is unbiased, and it is distributed as a shifted noncentral chi-square variable:

    Var Ŝ = 4 s S + 2 s O.

S is the true rate. The resolution s is the rate that one fitted weight finds in pure noise, which
is 2 / T for clean data of duration T. The overfit O is the rate on training data less that on
held-out data, which is s times the effective number of weights.

The folds share training data, so their scatter understates the error. Instead, s comes from the
scatter between blocks of 2h − h²/2, where h is a step's estimated entropy: a block acts once as
held-out data, through h, and once in the other folds' models, through h − h²/2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from torchep.stats.jackknife import mean_rate
from torchep.stats.tolerances import TINY

# With fewer independent groups, the error of the error bar would pass a fifth.
_LEAST_GROUPS = 15
# Neighbouring groups this long correlate by about 1 / 20.
_RELAXATIONS_PER_GROUP = 10
# A quarter of the 2 / T of clean data. No estimate is steadier, and a model of zeros lands here.
_LEAST_RESOLUTION = 0.5


class Scores(NamedTuple):
    """A model's (blocks,) sums: the duration, the entropy Σ h, and its spread Σ Var(h) / 2."""

    time: np.ndarray
    entropy: np.ndarray
    spread: np.ndarray

    def accumulated(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the time and the entropy up to each block's edge."""
        return np.append(0, self.time.cumsum()), np.append(0, self.entropy.cumsum())


@dataclass(frozen=True)
class Rate:
    """A rate in k_B per time unit, with its ``resolution`` s and its ``overfit`` O.

    ``systematic`` is the relative error that more data would not remove. It is part of ``stderr``
    and of ``ci95``.
    """

    value: float
    stderr: float
    ci95: tuple[float, float]
    resolution: float
    systematic: float
    overfit: float = 0.0


def pooled_rate(
    held_out: Scores,
    groups: np.ndarray,
    in_sample: float,
    systematic: float,
    detected: bool,
    unresolved: float = 0.0,
) -> Rate:
    """Pool the ``held_out`` blocks, of which ``groups`` numbers the independent ones.

    ``in_sample`` is the models' rate on their own training data. Unless irreversibility was
    ``detected``, the interval starts at zero. Its upper end allows for an ``unresolved`` rate too.
    """
    time, entropy, spread = (np.bincount(groups, sums) for sums in held_out)
    duration = max(time.sum(), TINY)
    rate = entropy.sum() / duration
    _, scatter = mean_rate(2 * entropy - spread, time)
    energy = max(spread.sum() / duration, in_sample)
    measured = scatter**2 / (4 * energy) if energy > 0 and scatter > 0 else 0.0
    resolution = max(measured, _LEAST_RESOLUTION / duration)

    value = max(float(rate), 0.0)
    shift = max(in_sample - rate - resolution, 0.0) / 2
    # The square root of a noncentral chi-square variable is nearly normal, with a fixed width.
    root = np.sqrt(value + resolution + shift)
    width = np.sqrt(resolution + (systematic * value / (2 * root)) ** 2)
    reach = special.stdtrit(max(np.count_nonzero(time) - 1, 1), 0.975) * width
    low = max(max(root - reach, 0.0) ** 2 - shift, 0.0) if detected else 0.0
    return Rate(
        value,
        float(2 * width * np.sqrt(value + resolution / 2 + shift)),
        (float(min(low, value)), float((root + reach) ** 2 - shift + unresolved)),
        float(resolution),
        systematic,
        float(2 * shift),
    )


def independent_groups(joined: np.ndarray, block_time: float, memory: float) -> np.ndarray:
    """Number each block's group: ``joined`` neighbours are merged until they outlast the memory."""
    blocks = len(joined) + 1
    wanted = np.ceil(_RELAXATIONS_PER_GROUP * memory / max(block_time, TINY))
    merged = int(np.clip(wanted, 1, max(blocks // _LEAST_GROUPS, 1)))
    return np.concatenate([[0], np.cumsum(~joined | (np.arange(1, blocks) % merged == 0))])
