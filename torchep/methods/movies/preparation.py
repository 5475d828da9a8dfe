"""What is done to a movie before any method sees it, and how the result is put back on it.

Bleaching is taken out of every grid. With components, the grid then becomes the few coordinates
that it is a picture of, and any method for positions can serve. Without them, it loses only its
static pattern. All of this is fitted to training frames.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchep.data.bleaching import unbleached
from torchep.data.blocks import Blocks
from torchep.data.layouts import Grid
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.fields.projected import ProjectedField
from torchep.limits import MAX_COMPONENT_VALUES, MAX_DIMENSIONS
from torchep.methods.method import Extras
from torchep.methods.movies.components import Components, principal_components, projected, views
from torchep.methods.movies.hidden import hidden_coordinates
from torchep.methods.movies.image import shares_of_pixels
from torchep.methods.movies.pattern import without_pattern
from torchep.methods.request import Request
from torchep.progress import tracked
from torchep.results import Measurement

# With fewer steps for each component, noise alone would seem to remember itself by two thirds.
_STEPS_PER_COMPONENT = 25


@dataclass(frozen=True)
class Prepared:
    """The ``request`` and the ``blocks`` as a method is to see them.

    Attributes:
        losses: the share of its brightness that each bleached channel lost.
        components: each fold's map from frames of the ``shape`` to hidden coordinates, if any.
    """

    request: Request
    blocks: Blocks
    losses: dict[str, float] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    components: list[Components] = field(default_factory=list)
    shape: tuple[int, ...] = ()

    def restored(self, extras: Extras) -> Extras:
        """Return a method's ``extras`` in terms of the data that the user gave."""
        evidence = replace(extras.evidence, losses=self.losses)
        extras = replace(extras, evidence=evidence, settings=extras.settings | self.settings)
        if not self.components:
            return extras
        first, inner = self.components[0], extras.saved
        assert inner is not None
        saved = ProjectedField(first.mean.reshape(self.shape), first.weights, first.patterns, inner)
        image = evidence.rate.value * shares_of_pixels(saved, self.blocks.data)
        measurement = extras.figures.get("measurement", Measurement())
        figures = extras.figures | {"measurement": replace(measurement, localisation_noise=None)}
        reasons = {k: v for k, v in extras.reasons.items() if k != "kernel_temporal"}
        figures.pop("shares", None)
        reasons["shares"] = "each fold has hidden coordinates of its own: see the rate by site"
        return replace(
            extras,
            evidence=replace(evidence, held=float(np.mean([c.held for c in self.components]))),
            saved=saved,
            curves=replace(extras.curves, map=None, centre=None, image=image),
            figures=figures,
            reasons=reasons,
            partial=True,
        )


def prepared(request: Request, blocks: Blocks) -> Prepared:
    """Prepare the ``blocks`` of a grid. Any other data is left as it is."""
    movie, parts, first = blocks.data, blocks.split, blocks.training(0).data
    if not (isinstance(movie, Grid) and isinstance(first, Grid)):
        return Prepared(request, blocks)
    frames, losses = unbleached(movie, first)
    blocks = Blocks(parts.holding(frames))
    if request.kind == "grid":
        steady = without_pattern(frames, blocks.training(0))
        settings = {"static_pattern": steady is not frames}
        return Prepared(request, Blocks(parts.holding(steady)), losses, settings)
    if isinstance(request.field, ProjectedField):
        given = request.field.placed(movie)
        found = [Components(given.mean.flatten(), given.weights.float(), given.patterns, 1.0)]
        request = replace(request, field=given.inner)
    else:
        count = _checked_count(request.components or 0, movie)
        folds = tracked(range(parts.folds), "Components", request.progress)
        found = [_coordinates(blocks.training(fold).data, count) for fold in folds]
    hidden = views(frames, found)
    count = hidden[0].dimensions
    outline = request.outline._with_frames(hidden[0])._outline()
    return Prepared(
        replace(request, outline=outline, components=None, kernel=False),
        Blocks(parts.holding(*hidden)),
        losses,
        {"layout": "grid", "hidden_coordinates": count, "period": None},
        found,
        movie.shape,
    )


def _checked_count(count: int, movie: Grid) -> int:
    most = min(MAX_DIMENSIONS, MAX_COMPONENT_VALUES // movie.dimensions)
    if count > (most := min(most, movie.steps // _STEPS_PER_COMPONENT)):
        raise InputError(
            f"A movie of {movie.steps:,} steps and {movie.dimensions:,} pixels allows at most "
            f"{most} components, not {count}. Ask for fewer, or record more frames."
        )
    return count


def _coordinates(training: Trajectories, count: int) -> Components:
    assert isinstance(training, Grid)
    found = principal_components(training, count)
    matrices = hidden_coordinates(projected(training, found.mean, found.weights))
    forwards, backwards = map(found.weights.new_tensor, matrices)
    return replace(found, weights=found.weights @ forwards, patterns=found.patterns @ backwards)
