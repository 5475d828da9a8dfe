"""A current's first two long-time cumulants, and a field's values on the host."""

from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchep.devices import to_host
from torchep.errors import InputError

Field = Callable[[Tensor], Tensor]
_ROWS = 2**13


class Unavailable(InputError):
    """A value that cannot be had for this system or field, though the call was well formed."""


class Cumulants(NamedTuple):
    """⟨J⟩/τ and Var(J)/τ of an accumulated current J, as the time τ grows."""

    mean: float
    variance: float

    @property
    def bound(self) -> float:
        """The TUR bound, 2 mean² / variance. A current that does not fluctuate gives 0."""
        return 2 * self.mean * (self.mean / self.variance) if self.variance > 0 else 0.0


@torch.no_grad()
def evaluate(field: Field, points: np.ndarray, name: str = "field") -> np.ndarray:
    """``field`` at (n, dim) ``points``, called on its own device and in its own precision."""
    if not callable(field):
        raise InputError(f"The {name} must be a module or a function, not {type(field).__name__}.")
    tensors: list[Tensor] = []
    if isinstance(field, nn.Module):
        field = deepcopy(field).eval()
        tensors = [*field.parameters(), *field.buffers()]
    x = torch.tensor(points)
    x = x.to(next((t for t in tensors if t.is_floating_point()), x))
    parts = []
    for rows in x.split(_ROWS):
        try:
            values = field(rows)
        except RuntimeError:
            if rows.dtype != torch.float64:
                raise
            # A plain function may hold float32 tensors, and cannot tell us so.
            values = field(rows.float())
        if not isinstance(values, Tensor) or values.shape != rows.shape:
            raise InputError(
                f"The {name} must map a tensor of shape {tuple(rows.shape)} to one of the same "
                "shape. Give it one output for each of the system's coordinates."
            )
        parts.append(to_host(values))
    result = np.concatenate(parts)
    if not np.isfinite(result).all():
        place = points[np.isfinite(result).all(1).argmin()]
        raise Unavailable(
            f"The {name} is not finite at {np.array2string(place, precision=3, threshold=6)}. "
            "It must be finite wherever the system can go."
        )
    return result
