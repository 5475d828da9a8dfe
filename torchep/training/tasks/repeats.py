"""The task for repeats of a protocol, or cycles: a field d(x, t), taken at each step's middle."""

from typing import Any

import numpy as np

from torchep.data.clock import Clock
from torchep.data.scales import Scales
from torchep.data.trajectories import Trajectories
from torchep.fields.base import check_periods
from torchep.fields.driven import DrivenField
from torchep.fields.mlp import MLPField
from torchep.options import FieldSpec
from torchep.training.tasks.tracks import Task

# The waves of which a built-in field's course in time is made, and the steps that follow each.
_WAVES, _STEPS_PER_WAVE = 16, 4


class RepeatsTask(Task):
    """Tracks whose frame numbers are those of the ``clock``."""

    contract = "map (..., dim) positions and (...) times to (..., dim), as in field(x, t)"

    def __init__(self, data: Trajectories, clock: Clock, scales: Scales | None = None) -> None:
        super().__init__(data, scales)
        self.clock, self.duration = clock, clock.length * data.time_step
        self.options = {"cycle": self.duration} if clock.cyclic else {"time_resolved": True}

    @property
    def stride(self) -> int:
        return max(min(super().stride, int(self.clock.length) // (_WAVES * _STEPS_PER_WAVE)), 1)

    def times(self, middles: np.ndarray) -> np.ndarray:
        frames = middles % self.clock.length if self.clock.cyclic else middles
        return frames * self.data.time_step

    def placed(self, module: object) -> Any:
        field = super().placed(module)
        if isinstance(field, DrivenField):
            check_periods(field.coordinates.phases, self.data)
        return field

    def untrained(self, spec: FieldSpec, seed: int) -> DrivenField:
        inner = super().untrained(spec, seed)
        inner = inner.as_basis() if isinstance(inner, MLPField) else inner
        weights = inner.weight.new_zeros(min(_WAVES, self.clock.bins), *inner.weight.shape)
        start = self.clock.start * self.data.time_step
        return DrivenField(inner, weights, start, self.duration, self.clock.cyclic, smooth=True)
