"""The task for particles and grids.

Unit u has the current J_u = ½ [d_u(x) + d_u(x′)] · (x′_u − x_u), and counts as a sample of its own.
The whole frame's current has the same mean and, as steps shrink, the same variance. But one frame
may produce many k_B, and then the variance of its current is no longer that of the noise.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.currents import unit_currents
from torchep.data.headings import diffusing
from torchep.data.layouts import Arranged
from torchep.data.units import unit_scales
from torchep.errors import InputError
from torchep.fields.families import UNIT_FIELDS
from torchep.fields.units import UnitField, zero_perceptron
from torchep.options import FieldSpec
from torchep.training.tasks.tracks import Task

_CONTRACTS = {"particles": "(..., particle, dim)", "grid": "(..., channel, *space)"}
# The frames in which the particles that are present are counted.
_COUNTED = 16


class UnitsTask(Task):
    """Frames of many like units. ``sizes`` are the origin, spread and step of a ``UnitField``."""

    data: Arranged

    def __init__(self, data: Arranged) -> None:
        scales, self.sizes = unit_scales(diffusing(data))
        # Headings that do not diffuse are counted in radians.
        self.sizes = pad(self.sizes, (0, len(data.names) - self.sizes.shape[1]), value=1)
        super().__init__(data, scales)
        self.options = {"layout": data.kind}
        self.contract = f"map {_CONTRACTS[data.kind]} to the same shape"
        absent = data.by_unit(torch.stack(data.spread_frames(_COUNTED))).isnan().any(0)
        self.units = max(float((~absent).sum()) / len(absent), 1.0)

    @property
    def stride(self) -> int:
        # A unit feels fast modes too, so only the camera is averaged away.
        return self.scales.averaging.least

    def basis(self, wide: bool) -> UnitField:
        """Return the field of zero with the features that a first, or a ``wide``, fit may use."""
        kind = next(kind for kind in UNIT_FIELDS if kind.layout == self.data.kind)
        return kind.covering(self.data, self.sizes, wide)

    def untrained(self, spec: FieldSpec, seed: int) -> UnitField:
        if spec.family == "gaussian" or spec.antisymmetric:
            raise InputError(
                "A layout's field has features of its own, and no Gaussians or symmetry. Use "
                "'linear' for a sum of those, or 'mlp' for a network on them."
            )
        field = self.basis(wide=False)
        if spec.family == "mlp":
            widths = [len(field.weight), *spec.hidden, len(field.step)]
            field.network = zero_perceptron(widths, seed).to(self.data.device)
        weight = field.weight
        del field.weight
        field.weight = nn.Parameter(weight)
        # Weights of order one then dissipate k_B in a relaxation time.
        return field.rescaled(np.sqrt(2 * self.scales.rate * self.stride * self.data.time_step))

    def placed(self, module: object) -> Any:
        return super().placed(module.placed(self.data) if isinstance(module, UnitField) else module)

    def currents(
        self, field: Any, before: Tensor, after: Tensor, times: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        unit = (field.step if isinstance(field, UnitField) else self.sizes[2]).to(before)
        return unit_currents(field, self.data, torch.cat([before, after[:, -1:]], 1), unit)
