"""One fold's field for tracks: solved for in closed form, trained with Lightning, or given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torchep.data.blocks import Blocks
from torchep.fields import Field
from torchep.fields.straightened import StraightenedField
from torchep.methods.diffusion.choice import (
    COVERED,
    Choice,
    FieldModel,
    choose_field,
    trained_facts,
)
from torchep.methods.diffusion.nonlinearity import Nonlinearity
from torchep.methods.overdamped.equations import TrackEquations
from torchep.methods.overdamped.frames import Frames
from torchep.methods.overdamped.geometry import Tracks, history_of, shrunk_field
from torchep.methods.overdamped.moments import Gauge
from torchep.methods.overdamped.network import quick_network, trained_field
from torchep.methods.overdamped.nonlinearity import nonlinearity_of
from torchep.methods.overdamped.straightening import fit_straightening, straightened
from torchep.methods.request import Request
from torchep.methods.trained import LIGHTNING_OPTIONS, resumes
from torchep.training.descent import DESCENT_OPTIONS, Descent
from torchep.training.tasks import Task

# Noise that varies less costs less than straightening it would, which is a few percent of the rate.
_VARIATION_TO_STRAIGHTEN = 0.03
# With so many k_B for each of a network's weights, a quarter less data costs under 1% of the rate.
_ENTROPY_PER_WEIGHT = 4


@dataclass(frozen=True, kw_only=True)
class TrackModel(FieldModel):
    """One fold's field, and all that its training data showed.

    Attributes:
        field: the field to report, at the scale at which its current is entropy.
        frames: its training frames, in the coordinates of ``view``.
        gauge: the field that measures the rate, and its calibration.
        choice: the closed-form fits, if there were any.
        view: turns blocks into the coordinates of ``gauge`` and ``choice``.
        plain: with a ``view``, calibrates a field on blocks in the data's own coordinates.
    """

    field: Field
    frames: Frames
    gauge: Gauge
    choice: Choice[TrackEquations] | None = None
    view: Callable[[Blocks], Blocks] = lambda blocks: blocks
    plain: Callable[[Field, Blocks], Gauge] | None = None

    def frames_of(self, training: Blocks) -> Frames:
        """Return other ``training`` blocks in the same coordinates and normalisation."""
        norm = self.frames.norm
        return Frames.of(self.view(training), norm.scales, norm.coordinates, norm.stride)

    @property
    def variation(self) -> float:
        """The relative variance of the diffusion over the recorded positions, if it is known."""
        return np.inf if isinstance(self.field, StraightenedField) else self.gauge.shape.variation


def fit_field(request: Request, frames: Frames, fold: int, lead: TrackModel | None) -> TrackModel:
    """Fit the field of ``request`` to the training ``frames``, at a window of one step.

    With a ``lead``, they are in its coordinates, and its tests stand for this fold too.
    """
    shape = lead.gauge.shape if lead else nonlinearity_of(frames)
    if request.fit == "none":
        gauge = Gauge.fitted(field := Task(frames.blocks.data).placed(request.field), frames, shape)
        return _model(gauge, frames, field.rescaled(-1.0 if gauge.calibration.scale < 0 else 1.0))
    if not is_solved(request):
        field, progress = trained_field(request, frames, fold)
        gauge = Gauge.fitted(field, frames, shape)
        facts = trained_facts(request, shape.found, frames.norm.coordinates.outputs)
        field = field.rescaled(gauge.calibration.scale)
        return _model(gauge, frames, field, history=progress.history, trained=True, **facts)
    if lead is not None:
        if lead.trained:
            # There is a current to find, so a network on a plateau is given longer.
            training = replace(request.training, patience=2 * request.training.patience)
            request = replace(request, training=training)
        model = _solved(request, frames, shape, fold, lead=lead)
        if not isinstance(lead.field, StraightenedField):
            return model
        field = StraightenedField(lead.field.coordinates, lead.field.straightening, model.field)
        return replace(model, field=field, view=lead.view, plain=lead.plain)
    coordinates, descent = frames.norm.coordinates, Descent(request.training, request.seed)
    straightens = _straightens(request, frames, shape, fold)
    if not straightens or (found := fit_straightening(frames, shape.variation, descent)) is None:
        return _solved(request, frames, shape, fold)
    view, norm = straightened(coordinates, found), frames.norm
    frames = Frames.fitted(view(frames.blocks))
    model = _solved(request, frames, nonlinearity_of(frames), fold, "-straightened")
    return replace(
        model,
        field=StraightenedField(coordinates, found, model.field),
        view=view,
        plain=lambda field, blocks: Gauge.fitted(field, Frames(blocks, norm), shape),
        used=(*model.used, *DESCENT_OPTIONS),
    )


def is_solved(request: Request) -> bool:
    """Whether the output weights of the field that measures the rate are solved for.

    A field for a long window is not the force, so the rate then has a closed-form fit of its own.
    """
    if request.family == "mlp":
        return request.training.objective == "tur"
    return not request.trains or (request.window > 1 and request.solvable)


def _straightens(request: Request, frames: Frames, shape: Nonlinearity, fold: int) -> bool:
    curved = shape.variation > _VARIATION_TO_STRAIGHTEN and len(frames.norm.to_steps) > COVERED
    possible = not (request.spec.antisymmetric or frames.norm.scales.angles)
    allowed = request.may_train or request.family == "mlp"
    # A fit that was begun in plain coordinates goes on in them.
    return curved and possible and allowed and not resumes(request, fold)


def _solved(
    request: Request,
    frames: Frames,
    shape: Nonlinearity,
    fold: int,
    suffix: str = "",
    lead: TrackModel | None = None,
) -> TrackModel:
    train: Any = partial(quick_network, descent=Descent(request.training, request.seed))
    if lightning := request.family == "mlp":
        train = lambda _, frames, __: trained_field(request, frames, fold, suffix=suffix)  # noqa: E731
    choice = choose_field(Tracks(frames, shape, train), request, shape.found, lead)
    equations = choice.chosen.candidates
    gauge = Gauge.fitted(light := equations.field(choice.chosen.levels), frames, shape)
    trained = choice.chosen is not choice.basis
    if choice.network and trained:
        history = choice.network.history
    else:
        ratios = [equations.solve((level,))[1:] for level in range(len(equations.fields))]
        history = history_of(equations.fields, np.array(ratios) * equations.per_time)
    ample = _ENTROPY_PER_WEIGHT * sum(weights.numel() for weights in light.parameters())
    return _model(
        gauge,
        frames,
        shrunk_field(choice.chosen, light).rescaled(gauge.calibration.scale),
        choice=choice,
        history=history,
        trained=trained,
        ample=trained and gauge.training.entropy.sum() > ample,
        **choice.facts(LIGHTNING_OPTIONS if lightning else DESCENT_OPTIONS),
    )


def _model(gauge: Gauge, frames: Frames, field: Field, **facts: Any) -> TrackModel:
    calibration = gauge.calibration
    return TrackModel(
        field=field,
        gauge=gauge,
        frames=frames,
        in_sample=calibration.entropy / gauge.norm.duration,
        memory=gauge.norm.scales.relaxation_time,
        systematic=calibration.systematic,
        order=calibration.order,
        **facts,
    )
