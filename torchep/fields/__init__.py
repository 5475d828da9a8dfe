"""Current fields d(x): plain modules that map (..., dim) to (..., dim) in the data's own units."""

from torchep.fields.basis import BasisField, GaussianField, LinearField
from torchep.fields.build import build_field, field_for
from torchep.fields.coordinates import Coordinates
from torchep.fields.mlp import MLPField
from torchep.fields.scaled import ScaledField, rescaled

__all__ = [
    "BasisField",
    "Coordinates",
    "GaussianField",
    "LinearField",
    "MLPField",
    "ScaledField",
    "build_field",
    "field_for",
    "rescaled",
]
