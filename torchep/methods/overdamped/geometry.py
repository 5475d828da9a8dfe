"""Tracks as the ``Geometry`` of ``diffusion.choice``: the fields that they can afford."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchep.fields import BasisField, LinearField, family_class
from torchep.fields.mlp import MLPField
from torchep.methods.diffusion.growth import STEPS_PER_WEIGHT, Growth
from torchep.methods.diffusion.nonlinearity import Nonlinearity
from torchep.methods.overdamped.equations import TrackEquations, track_equations
from torchep.methods.overdamped.frames import Frames
from torchep.methods.overdamped.moments import fine_enough
from torchep.options import FieldSpec
from torchep.results import Curve, Curves
from torchep.training.descent import Progress

# The share of the rate that uniform noise may lose before the fit lets noise depend on position.
_LEAST_VARIATION = 0.004
# These bound the cost of a fit: the features that are tried first, and the size of a local Σ.
FIRST_FEATURES, _MOST_LOCAL_WEIGHTS = 128, 768
# A fit loses about the variance of its parts' decays per frame, which this keeps to 1%.
_MOST_DECAY = 0.15
_RIDGES = 4.0 ** np.arange(8)


@dataclass(frozen=True)
class Tracks:
    """Training ``frames`` whose nonlinearity is ``shape``.

    ``train`` maps a ``FieldSpec``, the frames and a rate to beat to a trained network.
    """

    frames: Frames
    shape: Nonlinearity
    train: Callable[[FieldSpec, Frames, float], tuple[MLPField, Progress]]

    @property
    def rank(self) -> int:
        return self.frames.norm.coordinates.outputs

    @property
    def steps(self) -> float:
        steps = self.frames.motion["steps"]
        # Without a step to validate on, no network can be judged.
        return steps.sum() * steps[self.frames.blocks.validation].any()

    def bases(self, spec: FieldSpec, wide: bool) -> TrackEquations | None:
        room = _MOST_LOCAL_WEIGHTS / self.rank - 1 - self.frames.norm.coordinates.inputs
        most = room if self.shape.variation > _LEAST_VARIATION and room >= 0 else np.inf
        fields = candidates(spec, self.frames, min(most, FIRST_FEATURES))
        if wide:
            narrow, fields = fields, candidates(spec, self.frames, most)
            if len(fields) == len(narrow):
                return None
        return self._equations(fields, int(spec.family != "auto"), self.frames)

    def network(self, spec: FieldSpec, to_beat: float) -> tuple[TrackEquations, Progress]:
        mlp, progress = self.train(spec, self.frames, to_beat)
        # A resumed network brings its own normalisation.
        own = Frames(self.frames.blocks, replace(self.frames.norm, coordinates=mlp.coordinates))
        fields = [LinearField(mlp.coordinates, spec.antisymmetric), mlp.as_basis()]
        return self._equations(fields, 1, fine_enough(mlp, own, _MOST_DECAY)), progress

    def _equations(self, fields: list[BasisField], least: int, frames: Frames) -> TrackEquations:
        local = self.shape.variation > _LEAST_VARIATION and frames.norm.lags > 1
        local = local and fields[-1].weight.numel() <= _MOST_LOCAL_WEIGHTS
        return track_equations(fields, least, frames, self.shape.found, local)


def candidates(spec: FieldSpec, frames: Frames, most: float) -> list[BasisField]:
    """Return nested fields with up to ``most`` extra features, if the data can carry them."""
    coordinates, scales = frames.norm.coordinates, frames.norm.scales
    steps = frames.blocks.data.steps / frames.norm.stride
    most = min(most, steps / (coordinates.outputs * STEPS_PER_WEIGHT))
    family, linear = family_class(spec.family), LinearField(coordinates, spec.antisymmetric)
    assert issubclass(family, BasisField)
    extras = [
        (len(f.weight) - len(linear.weight), f)
        for f in family.nested(spec, coordinates, scales, most)
    ]
    # A family that the user names is kept, even if its smallest field is too large.
    return [linear, *(f for n, f in extras if n > 0 and (n <= most or spec.family != "auto"))]


def shrunk_field(growth: Growth[TrackEquations], light: BasisField) -> BasisField:
    """Return the chosen field with the ridge that validates best.

    Noise in a field lowers its TUR ratio, so this is the one that is reported. Shrinking lowers its
    mean current, so the one that measures the rate is the one with the ``light`` ridge.
    """
    equations, levels = growth.candidates, growth.levels
    ridges = _RIDGES if equations.fields[levels[0]].lengths().any() else [1.0]
    ridge = max(ridges, key=lambda r: equations.solve(levels, r).validation)
    return light if ridge == 1 else equations.field(levels, ridge)


def history_of(fields: Sequence[BasisField], ratios: np.ndarray) -> Curves:
    """Return the curves of (fields, 2) train and validation ratios, against the extra features."""
    extras = np.array([len(field.weight) - len(fields[0].weight) for field in fields])
    train, validation = (Curve(extras, column) for column in ratios.T)
    axis = "Gaussians" if fields[-1].lengths().any() or len(fields) == 1 else "features"
    return Curves(train=train, validation=validation, history_axis=axis)
