"""The method for many like units: one shared field, fitted and scored as for a single system.

Features cost most of the time, so all folds share them, and two passes over the data serve every
fold: one for the weights, and one for the currents. Each pass keeps its sums apart by block, and a
fold reads only those of its own training blocks. The features and their scales come from the first
fold's training blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.headings import diffusing
from torchep.data.layouts import Arranged
from torchep.data.scales import measure_scales
from torchep.data.splits import Split, split
from torchep.data.trajectories import Trajectories
from torchep.data.units import unit_tracks
from torchep.diagnostics.evidence import UnitEvidence
from torchep.diagnostics.motion import Motion
from torchep.errors import InputError
from torchep.fields import Field
from torchep.fields.families import UNIT_FIELDS
from torchep.fields.units import UnitField
from torchep.limits import MAX_UNITS
from torchep.methods.crossfit import by_default
from torchep.methods.diffusion.calibration import Calibration, calibrate, recalibrated
from torchep.methods.diffusion.choice import FieldModel
from torchep.methods.diffusion.extras import field_facts, measurement_of
from torchep.methods.diffusion.growth import grow, search
from torchep.methods.method import CrossFit, Extras, Method
from torchep.methods.movies.pattern import Without
from torchep.methods.request import Request
from torchep.methods.trained import LIGHTNING_OPTIONS, used_by_lightning, with_lightning
from torchep.methods.units.equations import UnitEquations
from torchep.methods.units.frames import Reading
from torchep.methods.units.memory import field_memory
from torchep.methods.units.moments import UnitMoments, field_sums, sums_of
from torchep.methods.units.network import with_network
from torchep.methods.units.pictures import pictures, regions
from torchep.methods.units.places import Places
from torchep.progress import tracked
from torchep.results import PerUnit
from torchep.stats.delta import Sums
from torchep.stats.interval import Rate, Scores
from torchep.stats.tolerances import NEGLIGIBLE, TINY
from torchep.training.descent import DESCENT_OPTIONS
from torchep.training.tasks import UnitsTask

_UNITS: dict[str, str] = {field.layout: field.unit for field in UNIT_FIELDS}
# A mode that forgets all but 1/e in a frame makes c₂ − c₁ this many times c₃ − c₂.
_MOST_BEND = np.e


@dataclass(frozen=True, kw_only=True)
class UnitModel(FieldModel):
    """One fold's ``field``, and its ``place`` among those that are measured together."""

    field: Field
    place: int
    calibration: Calibration
    shared_noise: float


class Units(Method[UnitModel]):
    """Particles, or the sites of a grid, that diffuse in a steady state."""

    name, answers, kinds = "overdamped", ("overdamped",), tuple(_UNITS)
    options = ("field=mlp", "field=module", "field.hidden", "fit", *LIGHTNING_OPTIONS)
    described = "a layout, which fits one shared field to single steps"

    def __init__(self, request: Request, first: Blocks) -> None:
        super().__init__(request, first)
        assert isinstance(first.data, Arranged)
        self.data, task = first.data, UnitsTask(first.data)
        self.given = task.placed(request.field) if request.fit == "none" else None
        # Lightning's fields begin alike in every fold, so that they too share their features.
        self.start = task.start(request.field, request.seed) if request.lightning else None
        ours = (field for field in (self.given, self.start) if isinstance(field, UnitField))
        self.reading = Reading(task.stride, next((field.step for field in ours), task.sizes[2]))
        folds = self.split(request).fold
        self.places = Places.of(self.data, folds * (self.given is None), task.scales.positions)

        def offer(wide: bool) -> UnitEquations:
            return UnitEquations.of(task.basis(wide), first, self.reading)

        self.equations = search(offer).candidates if self.given is None else None
        self.measured: tuple[Field, ...] = ()

    @classmethod
    def check(cls, request: Request, data: Trajectories) -> None:
        if (units := data.dimensions // len(data.names)) > MAX_UNITS:
            raise InputError(
                f"A frame holds {units:,} units, and a shared field takes up to {MAX_UNITS:,}. "
                "Crop the frames, or bin their pixels."
            )

    @classmethod
    def split(cls, request: Request) -> Split:
        return split(request.outline, request.folds, wide=True)

    def fit_folds(self, trainings: Sequence[Blocks]) -> list[UnitModel]:
        """Fit every fold's field, and then measure them all in one pass to calibrate each."""
        found: list[tuple[Any, dict[str, Any]]] = [(self.given, {})] * len(trainings)
        if self.equations is None:
            self.measured = (found[0][0],)
        else:
            shown = tracked(range(len(trainings)), "Cross-fitting", self.request.progress)
            found = [self._field(self.equations.basis, trainings[fold], fold) for fold in shown]
            levels, trained = self.equations.basis.levels, self.request.lightning
            self.measured = tuple(field if trained else field.within(levels) for field, _ in found)
        memory, models = field_memory(found[0][0], self.data, self.reading), []
        for fold, (field, facts) in enumerate(found):
            place = min(fold, len(self.measured) - 1)
            sums = sums_of(self._sums(trainings[fold]), place)
            calibration = calibrate(moments := UnitMoments(sums, self.reading.stride))
            per_time = sums["steps"].sum() / max(self._time(sums).sum(), TINY)
            if progress := facts.pop("progress", None):
                facts["history"] = progress.scaled(per_time).history
            model = UnitModel(
                field=field,
                place=place,
                calibration=calibration,
                shared_noise=moments.shared_noise,
                in_sample=calibration.entropy * per_time,
                unresolved=calibration.entropy * per_time * facts.pop("beyond", 0.0),
                memory=memory,
                systematic=calibration.systematic,
                order=calibration.order,
                trained="used" in facts,
                **facts,
            )
            models.append(model)
        return models

    def score(self, model: UnitModel, blocks: Blocks) -> Scores:
        sums = sums_of(self._sums(blocks), model.place)
        return model.calibration.scores(sums, self._time(sums))

    def odd_sums(self, model: UnitModel, blocks: Blocks) -> Sequence[np.ndarray]:
        """Return the whitened currents of the least features, and of all. Neither was chosen."""
        if self.equations is None:
            return [self._sums(blocks)["currents"][:, 0]]
        return self.equations.tested_currents(blocks, self.reading)

    def thinned(self, fit: CrossFit[UnitModel], stride: int, refit: object) -> Rate | None:
        """Calibrate the first fold's field again."""
        model, training = fit.models[0], fit.blocks.training(0)
        reading = replace(self.reading, stride=stride * self.reading.stride)
        sums = sums_of(training.shared(field_sums, self.measured, reading, self.places), 0)
        if not sums["steps"].any():
            return None
        other = calibrate(UnitMoments(sums, reading.stride))
        thinned = other, other.scores(sums, stride * self._time(sums))
        return recalibrated(fit.rate, (model.calibration, self.score(model, training)), thinned)

    def extras(self, fit: CrossFit[UnitModel]) -> Extras:
        first, sums, rate = fit.models[0], self._sums(fit.blocks), fit.rate
        scale, evidence = first.calibration.scale, self._evidence(fit, sums)
        field = first.field.rescaled(scale if self.equations else -1.0 if scale < 0 else 1.0)
        value, error, low, high = np.divide(
            [rate.value, rate.stderr, *rate.ci95], evidence.count or 1
        ).tolist()
        calibrations = [model.calibration for model in fit.models]
        curves = pictures(
            self.places, sums, fit.held_out, calibrations, fit.blocks.split.fold, field
        )
        return Extras(
            evidence=evidence,
            saved=field,
            figures={
                "per_unit": PerUnit(
                    value, error, (low, high), _UNITS[self.data.kind], evidence.count
                ),
                "measurement": measurement_of(evidence),
            },
            settings={
                "layout": self.data.kind,
                "shape": list(self.data.shape),
                "period": list(self.data.box),
                **field.settings(),
                "averaged_frames": self.reading.stride,
                "correction_order": evidence.order,
            },
            curves=curves._with_history(first.history),
        )

    def _field(self, basis: UnitField, training: Blocks, fold: int) -> tuple[Field, dict[str, Any]]:
        """Return one fold's field, and what a ``FieldModel`` holds of how it was found."""
        request = self.request
        if self.start is not None:
            fitting = training.held_back()[0].data
            assert isinstance(fitting, Arranged)
            begun = replace(request, field=self.start)
            field, history = with_lightning(begun, UnitsTask(fitting), training, fold)
            return field, {"history": history, "used": used_by_lightning(request)}
        equations = UnitEquations.of(basis, training, self.reading)
        growth = grow(equations)
        beyond = equations.beyond(growth.levels)
        facts = {"missed": max(growth.missed, beyond), "beyond": beyond}
        if not (request.family == "mlp" or (request.may_train and growth.missed > NEGLIGIBLE)):
            return equations.field(growth.levels), facts
        # A network may find a use for products that have no linear effect.
        field = equations.field(growth.levels)
        field = field.within(field.levels._replace(products=basis.levels.products))
        field, progress = with_network(field, equations.noise, training, self.reading, request)
        missed, used = max(facts["missed"], progress.share), ("field.hidden", *DESCENT_OPTIONS)
        return field, facts | {"missed": missed, "used": used, "progress": progress}

    def _evidence(self, fit: CrossFit[UnitModel], sums: Sums) -> UnitEvidence:
        """Sample single units, whose motion the checks of one system can judge."""
        data, stride = fit.blocks.data, self.reading.stride
        assert isinstance(data, Arranged)
        # A pattern fits the training blocks best, which would pass for a change over time.
        scales = measure_scales(
            tracks := unit_tracks(diffusing(data), centred=isinstance(data.frames, Without))
        )
        scales = replace(scales, averaging=replace(scales.averaging, least=stride, stride=stride))
        motion = Motion(tracks, scales)
        # A unit feels many modes, and the fast ones bend c₁, c₂, c₃ more than one system's do.
        _, c1, c2, c3 = (np.diagonal(product) for product in motion.single.products)
        motion.noise = motion.noise * (c2 - c1 > _MOST_BEND * np.abs(c2 - c3))
        currents, noise = regions(sums, [m.calibration.scale for m in fit.models], self.places.fold)
        # Sites keep their places, so the differences between them are those of regions.
        own = []
        if self.equations and data.kind == "particles":
            own = self.equations.own_currents(fit.blocks, self.reading)
        return UnitEvidence(
            **field_facts(fit),
            data=tracks,
            scales=scales,
            motion=motion,
            count=float(sums["steps"].sum() / max(sums["frames"].sum(), 1)),
            network=any(getattr(m.field, "network", None) is not None for m in fit.models),
            duration=float(fit.held_out.time.sum()),
            steps=sums["steps"],
            shifts=sums["shifts"] * np.array([period is None for period in data.unit_periods]),
            shared_noise=float(np.median([model.shared_noise for model in fit.models])),
            currents=currents,
            noise=noise,
            own_currents=own,
            reference=by_default(self, fit.blocks).rate if self.request.lightning else None,
        )

    def _sums(self, blocks: Blocks) -> Sums:
        return blocks.shared(field_sums, self.measured, self.reading, self.places)

    def _time(self, sums: Sums) -> np.ndarray:
        return sums["frames"] * self.reading.stride * self.data.time_step
