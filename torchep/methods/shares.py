"""Each coordinate's share of the rate, pooled over the held-out blocks of every fold.

A block acts on a share twice, as it does on the rate (``stats.interval``): once as held-out data,
and once in the other folds' models. The error comes from the scatter of both effects together.
Whatever widens the rate's error beyond its own scatter widens the shares' by the same factor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchep.data.blocks import Blocks
from torchep.results import NONLINEAR, Measured
from torchep.stats.interval import Rate, Scores, independent_groups
from torchep.stats.jackknife import mean_rate
from torchep.stats.tolerances import TINY

NOT_THE_FORCE = "a given field or model need not suit this data: use estimate"


class Parts(NamedTuple):
    """One fold's (blocks, dim) held-out ``entropy``, and each block's whole ``effect`` on it.

    ``systematic`` is the error that more data would not remove, relative to the whole rate.
    """

    entropy: np.ndarray
    effect: np.ndarray
    systematic: float = 0.0


def pooled_shares(
    parts: Sequence[Parts], blocks: Blocks, scores: Scores, rate: Rate, memory: float, rest: bool
) -> dict[str, Measured]:
    """Return shares that add up to the ``rate``, which the ``scores`` of the ``blocks`` gave.

    With ``rest``, the ``parts`` are those of a simpler model, and what they leave is a share too.
    """
    names, whole = list(blocks.data.names), 2 * scores.entropy - scores.spread
    entropy, effect = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    values = entropy.sum(0) / max(scores.time.sum(), TINY)
    if rest:
        names.append(NONLINEAR)
        values = np.append(values, rate.value - values.sum())
        effect = np.column_stack([effect, whole - effect.sum(1)])
    groups = independent_groups(blocks.joined, float(scores.time.mean()), memory)
    time = np.bincount(groups, scores.time)
    *each, total = (mean_rate(np.bincount(groups, e), time)[1] for e in (*effect.T, whole))
    errors = np.array(each) * max(rate.stderr / max(total, TINY), 1)
    # The rate is never negative, and a straightened field is split in other coordinates than those
    # that measure it. The least certain shares take up the difference, and count it as an error.
    moves = (rate.value - values.sum()) * errors**2 / max(errors @ errors, TINY)
    # No share is known better than the rate that one weight finds in noise, unless it never moves.
    floor = np.hypot(np.mean([part.systematic for part in parts]) * rate.value, rate.resolution)
    errors = np.linalg.norm([errors, moves, floor * (errors > 0)], axis=0)
    figures = map(Measured, (values + moves).tolist(), errors.tolist())
    return dict(zip(names, figures, strict=True))
