"""A current's first two long-time cumulants, and a field's values on the host."""

from typing import NamedTuple

import numpy as np

from torchep.currents import FieldFunction, values_at
from torchep.errors import InputError
from torchep.stats.ratio import tur_ratio


class Unavailable(InputError):
    """Raised when a valid request has no answer for this system or field."""


class Cumulants(NamedTuple):
    """The limits of ⟨J⟩ / τ and Var(J) / τ, for a current J summed over a long time τ."""

    mean: float
    variance: float

    @property
    def bound(self) -> float:
        """The TUR bound, 2 mean² / variance. A current that does not fluctuate gives 0."""
        # Dividing by the standard deviation first keeps extreme units in range.
        return tur_ratio(self.mean / self.variance**0.5, 1.0) if self.variance > 0 else 0.0


def evaluate(field: FieldFunction, points: np.ndarray, name: str = "field") -> np.ndarray:
    """Return ``field`` at (n, dim) ``points``, and refuse values that are not finite."""
    result = values_at(field, points, name)
    if not np.isfinite(result).all():
        place = points[np.isfinite(result).all(1).argmin()]
        raise Unavailable(
            f"The {name} is not finite at {np.array2string(place, precision=3, threshold=6)}. "
            "It must be finite wherever the system can go."
        )
    return result
