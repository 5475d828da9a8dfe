"""What every field can do, and the two ways to be one: normalised, or a user's own module."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, Self, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.scales import Scales
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host, widest_float
from torchep.errors import InputError
from torchep.fields.coordinates import Coordinates
from torchep.limits import MAX_FRAME_VALUES
from torchep.modules import PreciseModule, own_float
from torchep.options import FieldSpec, Layout
from torchep.typed_values import convert

# An example of each argument of a module, with its axes that may have any length.
Arguments = list[tuple[Tensor, list[int]]]


class FittedModule(PreciseModule):
    """Anything that a fit returns as ``report.field``. It states what it can be used with."""

    #: The name in ``FieldSpec.family`` and in a field's file.
    family: ClassVar[str]

    def options(self) -> dict[str, Any]:
        """Return the options of ``estimate`` that data must share with the fit to be measured."""
        return {}

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        """Return arguments to trace ``forward`` with. ``rows`` gives (batch, dim) positions."""
        return [(rows(), [0])]

    def settings(self) -> dict[str, Any]:
        """Return what a report says about the module."""
        return {"chosen_field": self.family, "gaussians": 0}


def options_of(field: object) -> dict[str, Any]:
    """Return the ``options`` of one of our modules. Anything else needs none."""
    return field.options() if isinstance(field, FittedModule) else {}


def check_periods(phases: Tensor, data: Trajectories) -> None:
    """Refuse ``data`` whose angles are not those of a fit's (dim, angles) wavenumbers."""
    wavenumbers = [2 * np.pi / period if period else 0.0 for period in data.period]
    if not np.allclose(to_host(phases).sum(1), wavenumbers):
        raise InputError("The field was fitted with other periods. Give the same period as then.")


class Field(FittedModule):
    """A map from (..., dim) positions to (..., dim) values d(x), in the data's units."""

    #: Whether the field knows the data's units, so that weights of order one are a good start.
    normalised: ClassVar[bool] = False
    #: Whether the field is linear in its weights, so that they can be solved for.
    closed_form: ClassVar[bool] = False

    @property
    def width(self) -> int:
        """About how many values the field computes for each position. It sizes the batches."""
        return max((max(p.shape, default=1) for p in self.parameters()), default=1)

    @property
    def affine(self) -> bool:
        """Whether d is known to be affine in x, so that second moments tell all of its sums."""
        return False

    def for_many_points(self) -> "Field":
        """Return a stand-in that is faster to evaluate, and agrees to about a percent."""
        return self

    def rescaled(self, factor: float) -> Self:
        """Return a copy that is multiplied by ``factor``."""
        copy = deepcopy(self)
        with torch.no_grad():
            copy._gain().mul_(factor)
        return copy

    def at_times(self, x: Tensor, t: Tensor) -> Tensor:
        """Return the field at the (...,) times ``t``, on which most fields do not depend."""
        return self(x)

    def _gain(self) -> Tensor:
        """Return the buffer to which the output is proportional."""
        raise NotImplementedError


@dataclass(frozen=True)
class Stored:
    """What a field's file says before its tensors are read. A fault is a ValueError."""

    description: Mapping[str, Any]
    shapes: Mapping[str, tuple[int, ...]]

    def size(self, name: str, axis: int = 0, least: int = 1) -> int:
        if len(self.shapes.get(name, ())) <= axis or self.shapes[name][axis] < least:
            raise ValueError(f"the tensor {name!r} is missing or empty")
        return self.shapes[name][axis]

    def part(self, prefix: str, description: Mapping[str, Any]) -> "Stored":
        """Return the same for an inner field, whose tensors' names begin with ``prefix``."""
        shapes = {n.removeprefix(prefix): s for n, s in self.shapes.items() if n.startswith(prefix)}
        return Stored(description, shapes)

    def flag(self, name: str) -> bool:
        if not isinstance(self.description.get(name), bool):
            raise ValueError(f"{name} is neither true nor false")
        return self.description[name]


class NormalisedField(Field):
    """A field d(x) = f(z) @ output, where f works in the unit-free ``Coordinates`` z.

    An antisymmetric field is the odd part of that, about the mean position.
    """

    normalised = True

    def __init__(self, coordinates: Coordinates, antisymmetric: bool = False) -> None:
        super().__init__()
        self.coordinates, self.antisymmetric = coordinates, antisymmetric

    @classmethod
    def build(cls, spec: FieldSpec, coordinates: Coordinates, scales: Scales, seed: int) -> Self:
        """Return an untrained field, which is zero everywhere."""
        return cls(coordinates, spec.antisymmetric)

    @classmethod
    def empty(cls, coordinates: Coordinates, stored: Stored) -> Self:
        """Return a field whose tensors have the ``stored`` shapes, ready to be loaded."""
        return cls(coordinates, stored.flag("antisymmetric"))

    def description(self) -> dict[str, Any]:
        """Return what ``empty`` needs to know and the tensors' shapes do not tell."""
        return {"antisymmetric": bool(self.antisymmetric)}

    def _gain(self) -> Tensor:
        return self.coordinates.output


class ScaledField(Field):
    """A user's own module times ``scale``. It gets one leading axis, and its own precision.

    Attributes:
        fitted: the ``options`` of the fit, which say whether the module takes times or a layout.
        shape: that of a layout's frame in the fit.
    """

    family = "module"
    scale: Tensor

    def __init__(
        self,
        module: nn.Module,
        scale: Tensor,
        fitted: Mapping[str, Any] | None = None,
        shape: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.module, self.fitted, self.shape = module, dict(fitted or {}), tuple(shape)
        self.timed = "cycle" in self.fitted or "time_resolved" in self.fitted
        self.register_buffer("scale", scale)

    @classmethod
    def around(cls, module: nn.Module, description: Mapping[str, Any]) -> "ScaledField":
        """Return ``module`` as a file's ``description`` has it, ready to be loaded."""
        fitted = convert(description.get("options", {}), dict[str, Any], "options", strict=True)
        shape = convert(description.get("shape", []), tuple[int, ...], "shape", strict=True)
        cycle, layouts = fitted.get("cycle"), [{"layout": name} for name in get_args(Layout)]
        cyclic = fitted.keys() == {"cycle"} and isinstance(cycle, float) and 0 < cycle < np.inf
        framed = len(shape) in (2, 3) and min(shape) > 0 and math.prod(shape) <= MAX_FRAME_VALUES
        plain = cyclic or fitted in ({}, {"time_resolved": True})
        if not (framed if fitted in layouts else plain and not shape):
            raise ValueError("its kind of data is not described")
        return cls(module, torch.ones(()), fitted, shape)

    def description(self) -> dict[str, Any]:
        return {"options": self.fitted, "shape": list(self.shape)} if self.fitted else {}

    def options(self) -> dict[str, Any]:
        return self.fitted

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        x = self.scale.new_zeros(3, *self.shape) if self.shape else rows()
        return [(x, [0]), *([(x[:, 0].clone(), [0])] if self.timed else [])]

    def at_times(self, x: Tensor, t: Tensor) -> Tensor:
        return self(x, t) if self.timed else self(x)

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        dtype, axes = own_float(self.module, x.dtype), max(len(self.shape), 1)
        arguments = [x.reshape(-1, *x.shape[-axes:])]
        if self.timed:
            times = given_times(t).to(widest_float(x.device)).to(x.device)
            times = times.remainder(self.fitted["cycle"]) if "cycle" in self.fitted else times
            arguments.append(times.expand(x.shape[:-1]).flatten())
        d = self.module(*(values.to(dtype).contiguous() for values in arguments))
        if not isinstance(d, Tensor) or d.shape != arguments[0].shape:
            found = tuple(d.shape) if isinstance(d, Tensor) else f"a {type(d).__name__}"
            raise InputError(
                f"A field must map {'frames' if self.shape else '(..., dim)'} to the same shape, "
                f"but this one turned {tuple(arguments[0].shape)} into {found}. Give it one output "
                "for each coordinate."
            )
        return (d * self.scale).to(x.dtype).reshape(x.shape)

    def _gain(self) -> Tensor:
        return self.scale


def given_times(t: Tensor | float | None) -> Tensor:
    """Return the times at which a field d(x, t) was called, which it cannot do without."""
    if t is None:
        raise InputError(
            "This field depends on time, so call it as field(x, t). torchep.apply measures it "
            "on new data, and report.curves.entropies holds each repeat's entropy."
        )
    return t if isinstance(t, Tensor) else torch.as_tensor(t, dtype=torch.float64, device="cpu")


def as_field(
    module: nn.Module,
    one: Tensor,
    fitted: Mapping[str, Any] | None = None,
    shape: Sequence[int] = (),
) -> Field:
    """Return ``module`` itself if it is a ``Field``, or else as a ``ScaledField``."""
    return module if isinstance(module, Field) else ScaledField(module, one, fitted, shape)
