"""Choosing the size of a field, on training blocks alone.

A field's features come in one or more chains, such as ever finer Gaussians or ever more distant
neighbours. Its levels say how far it goes along each chain. The search starts from the least
levels, and moves up a chain wherever separate blocks agree on the current that this adds. The
widest candidates cost most of the time, so they are tried only if narrower ones were still gaining.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from torchep.stats.tolerances import CERTAIN, NEGLIGIBLE, TO_GROW

Levels = tuple[int, ...]
# With fewer steps for each weight, scatter in Σ would cost several percent of the rate.
STEPS_PER_WEIGHT = 40


class Candidates(ABC):
    """Nested fields from the levels ``least`` to ``most``, fitted to the same training blocks."""

    least: Levels
    most: Levels

    @abstractmethod
    def validated(self, levels: Levels) -> float:
        """Return what this field finds on each block, with weights from the other blocks."""

    def p_value(self, smaller: Levels, larger: Levels) -> float:
        """Return the chance that ``larger`` adds only noise. By default, any gain is believed."""
        return float(self.validated(larger) <= self.validated(smaller))

    def last_steps(self, chain: int) -> Sequence[int]:
        """Return the last two or three levels of a ``chain``, whose gains foretell the next."""
        top = self.most[chain]
        return range(top - 2, top + 1) if top > self.least[chain] else ()

    @property
    def may_hide_a_current(self) -> bool:
        """Whether wider candidates are worth trying although these have stopped gaining."""
        return False


C = TypeVar("C", bound=Candidates)


@dataclass(frozen=True)
class Growth(Generic[C]):
    """The chosen ``levels``, and the share of the rate that larger fields are expected to add."""

    candidates: C
    levels: Levels
    missed: float


def search(offer: Callable[[bool], C | None]) -> Growth[C]:
    """Grow a field among ``offer(False)``, and if need be among the wider ``offer(True)``.

    The second offer is None if there is nothing wider.
    """
    narrow = offer(False)
    assert narrow is not None
    growth = grow(narrow)
    wanted = growth.missed > NEGLIGIBLE or narrow.may_hide_a_current
    return grow(wide) if wanted and (wide := offer(True)) else growth


def grow(candidates: C) -> Growth[C]:
    """Move up each chain in turn, until no chain adds a current any more."""
    levels, before = candidates.least, None
    while levels != before:
        before = levels
        for chain, top in enumerate(candidates.most):
            for level in range(levels[chain] + 1, top + 1):
                if candidates.p_value(levels, larger := _moved(levels, chain, level)) < TO_GROW:
                    levels = larger
    missed = sum(_missed(candidates, levels, chain) for chain in range(len(levels)))
    return Growth(candidates, levels, min(missed, 1.0))


def _missed(candidates: Candidates, levels: Levels, chain: int) -> float:
    """Return the share of the rate that a step beyond the end of a ``chain`` would add.

    If the last two steps gained a and then b, the next is expected to gain b²/a, and at most b.
    """
    marks = [_moved(levels, chain, level) for level in candidates.last_steps(chain)[:-1]]
    if not (marks and 0 <= marks[-1][chain] < levels[chain]):
        return 0.0
    found = [candidates.validated(mark) if mark[chain] >= 0 else 0.0 for mark in (*marks, levels)]
    gains = np.diff(found)
    if not (found[-1] > 0 and gains[-1] > 0 and candidates.p_value(marks[-1], levels) < CERTAIN):
        return 0.0
    return float(gains[-1] ** 2 / (gains.max() * found[-1]))


def _moved(levels: Levels, chain: int, level: int) -> Levels:
    return (*levels[:chain], level, *levels[chain + 1 :])
