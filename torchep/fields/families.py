"""Finding a family of fields by its name, to build one or to load one.

The table of families is ``options.Family``. Each name there is a module of this package that holds
the family's class.
"""

from importlib import import_module
from typing import Any, get_args

import torch
from torch import nn

from torchep.data.scales import Scales
from torchep.data.trajectories import Trajectories
from torchep.fields.autoregression import Autoregression
from torchep.fields.base import NormalisedField, ScaledField, Stored
from torchep.fields.coordinates import Coordinates
from torchep.fields.flips import FlipModel
from torchep.fields.pairs import PairField
from torchep.fields.stencil import StencilField
from torchep.fields.units import UnitField
from torchep.limits import MAX_DIMENSIONS
from torchep.options import Family, FieldSpec

OWN_MODULE = ScaledField.family
_FAMILIES = [name for name in get_args(Family) if name != "auto"]
# These come out of a fit and cannot be asked for, but they are stored like the others.
_FAMILIES += ["network", "straightened", "projected", "driven"]
UNIT_FIELDS: tuple[type[UnitField], ...] = (StencilField, PairField)
_WHOLE_FRAMES: tuple[Any, ...] = (Autoregression, FlipModel, *UNIT_FIELDS)


def family_class(name: str) -> type[NormalisedField]:
    """Return the class of a family. Where one must be picked, "auto" means Gaussians."""
    name = "gaussian" if name == "auto" else name
    members = vars(import_module(f"{__package__}.{name}")).values()
    return next(member for member in members if getattr(member, "family", None) == name)


def untrained(spec: FieldSpec, scales: Scales, data: Trajectories, seed: int) -> NormalisedField:
    """Return the field that ``spec`` describes, for data whose scales are known."""
    return family_class(spec.family).build(spec, Coordinates.fitted(scales, data), scales, seed)


def describe(field: nn.Module) -> dict[str, Any]:
    """Return what a field's file must hold besides its tensors."""
    if type(field) is Autoregression and field.past.frames:
        return {"family": OWN_MODULE, "scaled": False, **field.description()}
    scaled = type(field) is ScaledField
    inner: Any = field.module if scaled else field
    if type(field) in _WHOLE_FRAMES:
        return {"family": inner.family, "scaled": False, **inner.description()}
    family = getattr(inner, "family", OWN_MODULE)
    # A subclass may compute anything, so it counts as the user's own.
    if family not in _FAMILIES or type(inner) is not family_class(family):
        kind = field.description() if type(field) is ScaledField else {}
        return {"family": OWN_MODULE, "scaled": scaled, **kind}
    return {"family": family, "scaled": scaled, **inner.description()}


def skeleton(stored: Stored) -> nn.Module:
    """Return the stored field on the meta device, which takes no memory."""
    for kind in _WHOLE_FRAMES:
        if stored.description.get("family") == kind.family:
            return kind.empty(stored)
    if (family := stored.description.get("family")) not in _FAMILIES:
        raise ValueError(f"the family {family!r} is unknown")
    own: Any = family_class(str(family))
    if not own.normalised:
        return own.empty(stored)
    size = stored.size("coordinates.origin")
    straight, angles = (stored.size(f"coordinates.{n}", 1, 0) for n in ("whitening", "phases"))
    if not 1 <= straight + angles <= size <= MAX_DIMENSIONS:
        raise ValueError(f"it has {straight + angles} directions in {size} coordinates")
    shapes = (size,), (size, straight), (size, angles), (angles,), (straight + angles, size)
    coordinates = Coordinates(*(torch.empty(shape, device="meta") for shape in shapes))
    return own.empty(coordinates, stored)
