"""Current fields d(x): plain modules that map (..., dim) to (..., dim) in the data's own units."""

from torchep.fields.base import Field, ScaledField, as_field
from torchep.fields.basis import BasisField
from torchep.fields.coordinates import Coordinates
from torchep.fields.families import family_class
from torchep.fields.linear import LinearField

__all__ = [
    "BasisField",
    "Coordinates",
    "Field",
    "LinearField",
    "ScaledField",
    "as_field",
    "family_class",
]
