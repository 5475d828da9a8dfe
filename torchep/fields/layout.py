"""A field's structure as plain values, and an empty field from those and its tensors' shapes."""

from typing import Any

import torch
from torch import Tensor, nn

from torchep.fields.basis import GaussianField, LinearField
from torchep.fields.coordinates import Coordinates
from torchep.fields.mlp import MLPField
from torchep.fields.scaled import ScaledField
from torchep.limits import MAX_DIMENSIONS

OWN_MODULE = "module"
_FAMILIES = {LinearField: "linear", GaussianField: "gaussian", MLPField: "mlp"}


def describe(field: nn.Module) -> dict[str, Any]:
    """What the shapes of the field's tensors do not tell."""
    scaled = type(field) is ScaledField
    inner: Any = field.module if scaled else field
    # A subclass may compute anything, so it counts as the user's own.
    family = _FAMILIES.get(type(inner), OWN_MODULE)
    description: dict[str, Any] = {"family": family, "scaled": scaled}
    if family != OWN_MODULE:
        description["antisymmetric"] = bool(inner.antisymmetric)
    if family == "gaussian":
        description["trainable_centres"] = inner.centres.requires_grad
    return description


def skeleton(description: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> nn.Module:
    """The described field on the meta device, which takes no memory. A fault is a ValueError."""

    def size(name: str, axis: int, least: int = 1) -> int:
        if len(shapes.get(name, ())) <= axis or shapes[name][axis] < least:
            raise ValueError(f"the tensor {name!r} is missing or empty")
        return shapes[name][axis]

    def flag(name: str) -> bool:
        if not isinstance(description.get(name), bool):
            raise ValueError(f"{name} is neither true nor false")
        return description[name]

    family = description.get("family")
    if family not in _FAMILIES.values():
        raise ValueError(f"the family {family!r} is unknown")
    dimensions = size("coordinates.origin", 0)
    straight, angles = size("coordinates.whitening", 1, 0), size("coordinates.phases", 1, 0)
    if not 1 <= straight + angles <= dimensions <= MAX_DIMENSIONS:
        raise ValueError(f"it has {straight + angles} directions in {dimensions} coordinates")
    coordinates = Coordinates(
        _empty(dimensions),
        _empty(dimensions, straight),
        _empty(dimensions, angles),
        _empty(angles),
        _empty(straight + angles, dimensions),
    )
    if family == "linear":
        return LinearField(coordinates, flag("antisymmetric"))
    if family == "gaussian":
        count = size("centres", 0, 0)
        centres, widths = _empty(count, coordinates.inputs), _empty(count)
        return GaussianField(
            coordinates, centres, widths, flag("antisymmetric"), flag("trainable_centres")
        )
    layers = sum(name.startswith("layers.") and name.endswith(".bias") for name in shapes)
    hidden = [size(f"layers.{index}.bias", 0) for index in range(layers)]
    return MLPField(coordinates, hidden, flag("antisymmetric"))


def _empty(*shape: int) -> Tensor:
    return torch.empty(shape, device="meta")
