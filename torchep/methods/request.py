"""What an estimate was asked to do, with each option checked on its own."""

from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
from torch import nn

from torchep.data.parity import Parity, checked_parity
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError, one_of, positive, whole
from torchep.fields import family_class
from torchep.fields.base import FittedModule, options_of
from torchep.limits import LONGEST_WINDOW, MAX_FOLDS, MAX_SEED
from torchep.options import Dynamics, FieldSpec, Fit, Training
from torchep.readers.names import SECONDS, time_symbol

# Fewer windows would give their variance to no better than a third.
_LEAST_WINDOWS = 20
_STATED = ("dynamics", "time_resolved", "cycle", "parity")
# The options of ``FieldSpec`` after its family, as ``Request.given`` names them.
FIELD_OPTIONS = tuple(f"field.{option.name}" for option in fields(FieldSpec)[1:])
# ``compare`` sets this around ``estimate``, to give all of its recordings one memory.
PINNED_MEMORY: ContextVar[int | None] = ContextVar("memory", default=None)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of ``estimate``. ``fit`` is "none" for ``apply``, and ``window`` is in steps.

    Attributes:
        outline: the data's tracks, gaps and names, with zeros in place of its values.
        folds, progress: None until ``choice.planned`` has filled in the method's defaults.
        memory: the general model's boxes or a chain's order, unless validation is to choose it.
        time_unit: the symbol of the unit of dt, from the option or else from the file.
    """

    outline: Trajectories
    field: FieldSpec | nn.Module = FieldSpec()  # noqa: RUF009
    fit: Fit | Literal["none"] = "auto"
    dynamics: str = "auto"
    time_resolved: bool = False
    cycle: float | None = None
    window: int = 1
    components: int | None = None
    parity: Parity = None
    folds: Any = None
    kernel: bool = False
    training: Training = Training()  # noqa: RUF009
    seed: int = 0
    progress: Any = None
    memory: int | None = None
    time_unit: str | None = None
    temperature: float | None = None

    @property
    def given(self) -> list[str]:
        """Name the options that differ from their defaults, and that not every method has.

        Those with a few choices are named with the choice, as in "fit=lightning".
        """
        names = [f"fit={self.fit}"] * (self.fit != "auto")
        if self.fit != "none" and self.family != "auto":
            names.append(f"field={self.family}")
        names += _changed(self.spec, "field.", "family") + _changed(self.training, "training.")
        plain = ("time_resolved", "cycle", "window", "components", "parity")
        return [*(name for name in plain if getattr(self, name) != getattr(Request, name)), *names]

    @property
    def spec(self) -> FieldSpec:
        """The field's description, which for a module is the default one."""
        return self.field if isinstance(self.field, FieldSpec) else FieldSpec()

    @property
    def family(self) -> str:
        return self.field.family if isinstance(self.field, FieldSpec) else "module"

    @property
    def kind(self) -> str:
        """The kind of data that the method will see. A movie's components are plain positions."""
        projected = self.components or options_of(self.field).get("components")
        return "positions" if self.outline.kind == "grid" and projected else self.outline.kind

    @property
    def solvable(self) -> bool:
        """Whether the field is linear in all that is fitted of it."""
        named = isinstance(self.field, FieldSpec) and not self.spec.trainable_centres
        return named and family_class(self.family).closed_form

    @property
    def trains(self) -> bool:
        """Whether the options call for gradient descent, whatever the data is like."""
        solved = self.fit != "lightning" and self.solvable and self.training.objective == "tur"
        return self.fit != "none" and not solved

    @property
    def lightning(self) -> bool:
        """Whether the options call for what only Lightning has. A short descent has the rest."""
        training, own = self.training, self.family == "module" or self.spec.trainable_centres
        shared = self.family == "mlp" and training.devices * training.nodes > 1
        asked = self.fit == "lightning" or training.objective != "tur"
        return self.fit != "none" and (asked or own or shared)

    @property
    def may_train(self) -> bool:
        """Whether a network is tried where the closed form falls short."""
        return self.fit == self.family == "auto"

    @property
    def partial(self) -> bool:
        """Whether the options themselves leave a part of the motion out."""
        dimensions = self.outline.dimensions
        return self.fit == "none" or (self.components or dimensions) < dimensions


def checked_request(data: Trajectories, period: Any = None, **options: Any) -> Request:
    """Refuse any of the ``options`` of ``estimate`` or ``apply`` whose own value is impossible."""
    # A fitted field knows its kind of data, so that need not be said again.
    implied = {n: value for n, value in options_of(options["field"]).items() if n in _STATED}
    if options.get("parity") is not None:
        implied.pop("parity", None)
    options |= {n: v for n, v in implied.items() if options.get(n) in (None, False, "auto")}
    if options["fit"] != "none" and not isinstance(options["field"], FieldSpec | nn.Module):
        options["field"] = FieldSpec(options["field"])
    checks: dict[str, Any] = {
        "cycle": lambda value: positive("cycle", value),
        "window": lambda value: _window_steps(value, data),
        "components": lambda value: whole("components", value, most=data.dimensions),
        "parity": lambda value: checked_parity(value, data),
        "folds": lambda value: whole("folds", value, 2, MAX_FOLDS),
        "seed": lambda value: whole("seed", value, 0, MAX_SEED),
        "kernel": bool,
        "temperature": lambda value: positive("temperature, in kelvin,", value),
    }
    # None stands for the default, for the options that have that in their type.
    unset = ("cycle", "window", "components", "folds", "training", "temperature")
    options = {n: value for n, value in options.items() if value is not None or n not in unset}
    options |= {name: check(options[name]) for name, check in checks.items() if name in options}
    data.time_step  # noqa: B018  (refuses data without one)
    options["time_unit"] = _time_unit(options.get("time_unit"), data, "temperature" in options)
    request = Request(outline=data._outline(), memory=PINNED_MEMORY.get(), **options)
    one_of("dynamics", request.dynamics, Dynamics)
    if not isinstance(request.training, Training):
        raise InputError("training must be a torchep.Training, such as Training(max_epochs=20).")
    if not isinstance(request.time_resolved, bool):
        raise InputError(f"time_resolved must be True or False, not {request.time_resolved!r}.")
    if request.time_resolved and request.cycle:
        raise InputError(
            "Give either time_resolved, for tracks that each repeat a protocol once, or cycle, for "
            "periodic driving. A cycle alone already gives the rate over time."
        )
    if request.components and request.family == "module":
        raise InputError("components cannot reshape your own module. Leave it out.")
    if np.any(period) and request.kind != data.kind:
        raise InputError("A movie's components make no use of its period. Leave one of them out.")
    _check_field(request)
    return request


def _check_field(request: Request) -> None:
    """Refuse a fitted field whose own statement of how it was fitted does not suit the request."""
    field, kind = request.field, request.outline.kind
    if request.fit == "none" and kind == "states":
        raise InputError(
            "The data is a sequence of states, which have no positions. Use estimate, with "
            "dynamics='discrete'."
        )
    if request.fit == "none" and hasattr(field, "frames") and not isinstance(field, FittedModule):
        raise InputError(
            "A module with the attribute frames gives only the features of a model with memory. "
            "Pass that whole model: report.field, or the field of the CurrentModule."
        )
    if not isinstance(field, FittedModule):
        return
    implied = field.options()
    if kind != implied.get("layout", "positions"):
        raise InputError(
            "This field was fitted with a layout. Give the data the same layout."
            if "layout" in implied
            else f"layout={kind!r} cannot go with a field that was fitted without it."
        )
    asked = {
        "dynamics": "general" if request.dynamics == "general" else None,
        "time_resolved": request.time_resolved or None,
        "cycle": request.cycle,
        "parity": request.parity and list(request.parity),
    }
    # A fitted cycle is a number of frames times dt, which may differ in its last digit.
    if request.cycle and np.isclose(request.cycle, implied.get("cycle", 0.0), atol=0):
        asked["cycle"] = implied["cycle"]
    if other := [name for name in _STATED if asked[name] != implied.get(name)]:
        raise InputError(f"This field was fitted with another {other[0]}. Leave that option out.")
    if request.fit != "none" and not any(p.requires_grad for p in field.parameters()):
        raise InputError(
            "This field has no trainable parameters, and cannot be trained further. Measure it "
            "with apply, or leave out field."
        )


def _time_unit(given: object, data: Trajectories, needed: bool) -> str | None:
    units = data.source.get("units")
    unit, stated = time_symbol(given), time_symbol(isinstance(units, dict) and units.get("time"))
    if given is not None and not unit:
        known = ", ".join(sorted(set(map(time_symbol, SECONDS)), key=SECONDS.__getitem__))
        raise InputError(f"Unknown time_unit {given!r}. Choose from {known}.")
    if unit and stated and unit != stated:
        raise InputError(
            f"time_unit={given!r} contradicts the file, whose frames are {data.time_step:g} "
            f"{stated} apart. Leave time_unit out, or overrule the file with --time_column none "
            "and --dt."
        )
    if needed and not (unit or stated):
        raise InputError(
            "A power needs the unit of time as well as the temperature, and the data states none. "
            "Give the unit of dt too, as in time_unit='s'."
        )
    return unit or stated or None


def _changed(options: Any, prefix: str, apart_from: str = "") -> list[str]:
    """Name the attributes of a dataclass that differ from their defaults."""
    values = ((f, getattr(options, f.name)) for f in fields(options) if f.name != apart_from)
    plain = ((f, tuple(value) if isinstance(value, list) else value) for f, value in values)
    return [prefix + f.name for f, value in plain if value != f.default]


def _window_steps(window: float, data: Trajectories) -> int:
    dt = data.time_step
    steps = positive("window", window) / dt
    if steps < 0.99:
        raise InputError(
            f"The window {window:g} is shorter than one step, {dt:g}. Give it in time units."
        )
    longest = min(data.typical_length() - 1, data.steps // _LEAST_WINDOWS, LONGEST_WINDOW)
    if steps > longest + 0.5:
        raise InputError(
            f"Too little data for a window of {window:g}: at least {_LEAST_WINDOWS} must fit "
            f"in the tracks. Choose a window of up to {longest * dt:g}, or record longer tracks."
        )
    return min(round(steps), longest)
