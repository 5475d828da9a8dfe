"""Repeats as the ``Geometry`` of ``diffusion.choice``: the fields that they can afford."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.scales import Scales
from torchep.fields import BasisField, LinearField
from torchep.fields.gaussian import GaussianField
from torchep.methods.diffusion.choice import Bases
from torchep.methods.diffusion.growth import STEPS_PER_WEIGHT, Levels
from torchep.methods.driven.equations import DEGREE, TimedEquations
from torchep.methods.driven.network import network_features
from torchep.methods.driven.sums import Features
from torchep.options import FieldSpec
from torchep.stats.tolerances import DOUBLE
from torchep.training.descent import Descent, Progress

# The Gaussians that are tried first, and the most entries of Σ over all bins.
_FIRST_GAUSSIANS, _MOST_ENTRIES = 32, 2**23


class TimedBases(Bases):
    """Nested ``fields`` with the ``equations`` of each, of which a fit keeps at least ``least``."""

    def __init__(
        self,
        fields: Sequence[BasisField],
        equations: Sequence[TimedEquations],
        least: int,
        training: Blocks,
    ) -> None:
        self.fields, self.equations, self.training = fields, equations, training
        self.least, self.most = (least,), (len(fields) - 1,)
        self.per_time = 1 / (equations[0].frames * training.data.time_step)

    def validated(self, levels: Levels) -> float:
        return self.equations[levels[0]].validated

    def p_value(self, smaller: Levels, larger: Levels) -> float:
        fewer, more = self.equations[smaller[0]], self.equations[larger[0]]
        # The smaller field gets the same pieces, so that only the features differ. But it can
        # afford shorter pieces, and must not find more with those.
        same_pieces = more.regression.p_value(more.gains, fewer.regression.total(more.edges))
        return max(float(same_pieces), super().p_value(smaller, larger))

    def in_sample(self, levels: Levels) -> float:
        return 2 * float(self.equations[levels[0]].gains[0]) * self.per_time

    def on_validation(self, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        equations, validation = self.equations[levels[0]], self.training.validation
        regression, others = equations.regression, self.training.pairs[validation].all(0)
        share = regression.steps[others].sum(0) / np.maximum(regression.steps.sum(0), 1)
        targets = regression.targets[others].sum(0) / np.maximum(share, DOUBLE)[:, None, None]
        weights = regression.solve(equations.edges, targets)
        # The sums are of one repeat, and are scaled up to all the training data.
        parts = 2 * (regression.targets[validation] * weights).sum((1, 2, 3))
        data = self.training.data
        time = np.maximum(regression.steps[validation].sum(1), 1) * data.time_step
        return parts * data.steps / equations.frames, time


@dataclass(frozen=True)
class TimedTracks:
    """The ``training`` blocks, whose ``linear`` equations are known."""

    training: Blocks
    linear: TimedEquations
    scales: Scales
    descent: Descent

    @property
    def rank(self) -> int:
        return len(self.linear.features.to_steps)

    @property
    def steps(self) -> float:
        return self.training.data.steps

    def bases(self, spec: FieldSpec, wide: bool) -> TimedBases | None:
        linear, coordinates = self.linear, self.linear.features.basis.coordinates
        if spec.antisymmetric:
            linear = self._of(Features(LinearField(coordinates, True), linear.features.to_steps))
        if spec.family == "linear":
            return TimedBases([linear.features.basis], [linear], 0, self.training)
        room = min(
            self.steps / (self.rank * (DEGREE + 1) * STEPS_PER_WEIGHT),
            np.sqrt(_MOST_ENTRIES / linear.clock.bins) - linear.size,
        )
        fields = GaussianField.nested(spec, coordinates, self.scales, min(room, _FIRST_GAUSSIANS))
        if wide:
            narrow, fields = fields, GaussianField.nested(spec, coordinates, self.scales, room)
            if len(fields) == len(narrow):
                return None
        largest = self._of(Features(fields[-1], linear.features.to_steps))
        equations = [linear, *(replace(largest, size=len(field.weight)) for field in fields)]
        least = int(spec.family != "auto")
        return TimedBases([linear.features.basis, *fields], equations, least, self.training)

    def network(self, spec: FieldSpec, to_beat: float) -> tuple[TimedBases, Progress]:
        features, progress = network_features(
            spec, self.training, self.linear, self.scales, to_beat, self.descent
        )
        return TimedBases([features.basis], [self._of(features)], 0, self.training), progress

    def _of(self, features: Features) -> TimedEquations:
        return self.linear.of(features, self.training)
