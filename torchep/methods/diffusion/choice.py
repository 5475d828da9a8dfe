"""The default field: the simplest one that the training data does not prove to miss current.

1. If a cheap test finds nothing nonlinear, the field is linear.
2. Gaussians are grown in closed form, in as many dimensions as they can cover.
3. A network is trained, unless the Gaussians cover a line or a plane and have stopped gaining. Its
   hidden units then serve as the basis of a closed-form fit.

The network never sees the validation blocks, which are the last fifth of the training ones. On
those, the two fits are compared by their mean current, with weights from the other blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from torch import Tensor

from torchep.fields import BasisField
from torchep.methods.diffusion.growth import STEPS_PER_WEIGHT, Candidates, Growth, Levels, search
from torchep.methods.method import Model
from torchep.methods.request import Request
from torchep.methods.trained import used_by_lightning
from torchep.options import FieldSpec
from torchep.results import Curves
from torchep.stats.jackknife import mean_rate
from torchep.stats.significance import student_p_value
from torchep.stats.tolerances import MATERIAL, TO_GROW
from torchep.training.descent import DESCENT_OPTIONS, Progress

# The Gaussians resolve any smooth current in so many dimensions, and none in more than so many.
COVERED, COVERABLE = 2, 4
# Noise alone gives a field about 2 k_B over a whole recording, and seldom ten times that.
_NOISE_ENTROPY = 20


@dataclass(frozen=True, kw_only=True)
class FieldModel(Model):
    """One fold's field of diffusing positions.

    Attributes:
        order: 0 if nothing was corrected, 1 for noise and blur, 2 for finite sampling too.
        missed: the share of the rate that a larger or longer-trained field is expected to add.
        too_simple: whether the data is nonlinear, and nothing shows that the field can follow it.
        lost: the unresolved rate, if a network was tried and found no more than the basis.
        tried: each family's rate, validated on training data.
        history: its train and validation ratios, against the epoch or the size of the basis.
    """

    order: int
    missed: float = 0.0
    too_simple: bool = False
    lost: float | None = None
    tried: dict[str, float] = field(default_factory=dict)
    history: Curves = Curves()  # noqa: RUF009


class Bases(Candidates):
    """One chain of basis ``fields``. ``per_time`` turns what they validate into a rate."""

    fields: Sequence[BasisField]
    per_time: float

    def in_sample(self, levels: Levels) -> float:
        """Return the uncorrected rate on the training blocks."""
        raise NotImplementedError

    def on_validation(self, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        """Return each validation block's entropy and duration, with weights from the others."""
        raise NotImplementedError

    def tried(self) -> dict[str, float]:
        """Return the largest validated rate of each family among the fields."""
        rates = dict[str, float]()
        for level, basis in enumerate(self.fields):
            rate = self.validated((level,)) * self.per_time
            rates[basis.family] = max(rates.get(basis.family, 0.0), rate)
        return rates


B = TypeVar("B", bound=Bases)
Fitted = TypeVar("Fitted", bound=Bases, covariant=True)


class Geometry(Protocol[Fitted]):
    """Training blocks of points, with or without a clock, that move along ``rank`` directions."""

    @property
    def rank(self) -> int: ...

    @property
    def steps(self) -> float: ...

    def bases(self, spec: FieldSpec, wide: bool) -> Fitted | None:
        """Fit the linear field and the family of ``spec``, as ``growth.search`` asks for them."""

    def network(self, spec: FieldSpec, to_beat: float) -> tuple[Fitted, Progress]:
        """Train a network that should find more than the rate ``to_beat``, and fit its units."""


@dataclass(frozen=True)
class Choice(Generic[B]):
    """The ``chosen`` field, and the ``basis`` that it is or that it beat.

    Attributes:
        tried: each family's rate, validated on training data.
        too_simple: whether the data is nonlinear, and nothing shows that the field can follow it.
        unresolved: the rate that may lie in currents too fine for this much data to show.
        network: how the network's training went, if one was tried.
    """

    chosen: Growth[B]
    basis: Growth[B]
    tried: dict[str, float]
    too_simple: bool
    unresolved: float = 0.0
    network: Progress | None = None

    def facts(self, options: Sequence[str] = DESCENT_OPTIONS) -> dict[str, Any]:
        """Return what a ``FieldModel`` holds of this. A network's training has the ``options``."""
        return {
            "tried": self.tried,
            "too_simple": self.too_simple,
            "missed": self.chosen.missed,
            "unresolved": self.unresolved,
            "lost": self.unresolved if self.network and self.chosen is self.basis else None,
            "used": ("field.hidden", *options) if self.network else (),
        }


def choose_field(
    geometry: Geometry[B], request: Request, nonlinear: bool, lead: FieldModel | None
) -> Choice[B]:
    """Fit the family that the ``request`` names. With leave to train, "auto" may try a network.

    It does not if the ``lead`` fold's network has lost already.
    """
    spec = request.spec
    auto, covered = spec.family == "auto", geometry.rank <= COVERED
    affordable = geometry.steps >= STEPS_PER_WEIGHT * sum(spec.hidden)
    network = spec.family == "mlp" or (auto and request.may_train and nonlinear and affordable)
    plain = not nonlinear or (network and geometry.rank > COVERABLE)
    family = replace(spec, family="linear") if spec.family == "mlp" or (auto and plain) else spec
    basis = search(lambda wide: geometry.bases(family, wide))
    tried = basis.candidates.tried()
    if not network or (auto and covered and basis.missed <= MATERIAL):
        # Gaussians can follow a line or a plane, if several sizes of them were compared.
        able = covered and len(basis.candidates.fields) > 2
        return Choice(basis, basis, tried, nonlinear and not able)

    if lead is not None and lead.lost is not None:
        return Choice(basis, basis, tried, False, lead.lost)

    simple, times = basis.candidates.on_validation(basis.levels)
    to_beat = (max(simple.sum(), 0) + _NOISE_ENTROPY) / times.sum()
    units, progress = geometry.network(spec, to_beat)
    entropy, own_times = units.on_validation(units.most)
    # The network may see finer frames, which cover a little more of each track's ends.
    found = entropy * times / own_times
    better = student_p_value(*mean_rate(found - simple, times), len(times)) < TO_GROW
    rate = max(float(found.sum() / times.sum()), 0.0)
    # A network stops where the noise that it fits outweighs the current that it would still find.
    # On random systems, it misses up to the gap between its training and validation rates.
    gap = units.in_sample(units.most) - float(found.sum() / times.sum())
    chosen = Growth(units, units.most, progress.gain) if better or not auto else basis
    return Choice(chosen, basis, tried | {"mlp": rate}, False, gap + progress.gain * rate, progress)


def trained_facts(request: Request, nonlinear: bool, rank: int) -> dict[str, Any]:
    """Return what a ``FieldModel`` holds of a field that Lightning trained in ``rank`` directions.

    Only a network, or Gaussians on a line or in a plane, are trusted with a nonlinear current.
    """
    able = request.family == "mlp" or (rank <= COVERED and request.family != "linear")
    return {"too_simple": nonlinear and not able, "used": used_by_lightning(request)}


def step_entropy(g: Tensor, u: Tensor, pushed: Tensor | None = None) -> Tensor:
    """Return 2 ⟨g · u⟩ − ⟨g · 2D g⟩ / 2, which a network maximises, for (n, rank) steps ``u``.

    It is 2⟨J⟩ − Var(J)/2 with the variance written out. That has less scatter than the measured
    one, and leaves out the spread of a strong current. ``pushed`` is 2D g, which by default is g.
    """
    return (g * (2 * u - (g if pushed is None else pushed) / 2)).sum() / max(len(g), 1)
