"""One method, family and memory for all recordings, from what each would choose on its own.

No group's name reaches this file, and no rate has a say. A model that is too simple can be wrong,
while one that is too rich only scatters more. So the richest one serves that a quarter ask for.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

from torchep.fields.past import WIDTHS
from torchep.options import FieldSpec
from torchep.sweeps.tables import Row

_ENOUGH_VOTES = 0.25
# The families that are richer than a method's simplest, in rising order.
_RICHER = ("gaussian", "network")
# For each family that has one, the name of the option ``field`` that asks for it.
_FIELDS: dict[str, Any] = {"linear": "linear", "gaussian": "gaussian", "network": "mlp"}


@dataclass(frozen=True)
class Model:
    """``memory`` is in frames for the general method, in jumps for states, and otherwise 0."""

    method: str
    family: str
    memory: int

    def __str__(self) -> str:
        unit = "frame" if self.method == "general" else "jump"
        memory = f", memory of {self.memory} {unit}{'s' * (self.memory > 1)}" * bool(self.memory)
        return f"{self.method}, {self.family}{memory}"

    @classmethod
    def of(cls, figures: Row) -> "Model":
        return cls(figures["method"], figures["family"], figures["memory"])

    @property
    def must_validate(self) -> bool:
        """Whether it is a network of the past, which overstates a rate if it predicts poorly."""
        return (self.method, self.family) == ("general", "network")

    @property
    def pinned_memory(self) -> int | None:
        """The memory as ``Request.memory`` counts it."""
        if self.method == "general" and self.memory:
            return sum(reach <= self.memory for reach in accumulate(WIDTHS))
        return self.memory or None

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that ask for this model, where the ``given`` ones leave it open."""
        options = {"dynamics": "overdamped" if self.method == "driven" else self.method}
        spec = FieldSpec() if given.get("field", "auto") == "auto" else given["field"]
        if not isinstance(spec, FieldSpec) or spec.family != "auto" or self.must_validate:
            return options
        if self.family in _FIELDS:
            return options | {"field": replace(spec, family=_FIELDS[self.family])}
        closed = self.family != "hidden" and given.get("fit", "auto") == "auto"
        return options | ({"fit": "closed_form"} if closed else {})


def described(settings: Mapping[str, Any]) -> Row:
    """Return the family and the memory of a report, and whether the witness gave its figure."""
    family = settings.get("model") or settings.get("chosen_field") or "chain"
    if family == "mlp" or "network" in family or settings.get("straightened"):
        family = "network"
    if settings.get("hidden_states", 1) > 1:
        family = "hidden"
    memory = settings.get("memory_frames") or settings.get("order") or 0
    memory *= family not in ("hidden", "module")
    return {"family": family, "memory": memory, "by_witness": "headline" in settings}


def settled(own: list[Row], run: Callable[[Model], list[Row]]) -> tuple[Model, list[Row]]:
    """Return the model for all, and what ``run`` gives with it. ``own`` is what each chose."""
    votes = [Model.of(figures) for figures in own if not figures["error"]]
    model = _elected(votes)
    # Even if the saved models agree, other folds of the general method may have other memories.
    if set(votes) == {model} and not (model.method == "general" and model.memory):
        return model, own
    found = run(model)
    lost = any(now["error"] and not before["error"] for now, before in zip(found, own, strict=True))
    lost |= model.must_validate and any(now.get("family") == "linear" for now in found)
    if lost and model.family == "network":
        plainer = [replace(v, family="linear") if v.family == "network" else v for v in votes]
        found = run(model := _elected(plainer))
    # A short recording cannot afford a long memory, and then no other may have it.
    least = min((figures["memory"] for figures in found if not figures["error"]), default=0)
    if 0 < least < model.memory:
        found = run(model := replace(model, memory=least))
    return model, found


def _elected(votes: list[Model]) -> Model:
    def enough(models: list[Model], key: Callable[[Model], int]) -> Model:
        return sorted(models, key=key)[-math.ceil(_ENOUGH_VOTES * len(models))]

    method = enough(votes, lambda model: model.method == "general").method
    alike = [model for model in votes if model.method == method]
    ranks = {family: rank for rank, family in enumerate((*_RICHER, "hidden"), 1)}
    family = enough(alike, lambda model: ranks.get(model.family, 0)).family
    memory = enough(alike, lambda model: model.memory).memory
    return Model(method, family, 0 if family == "hidden" else memory)
