"""The general method: model the series in both directions of time, and score the log ratio.

For a stationary series, the divergence rate

    ⟨log p(x(t) | past) − log p̃(x(t) | past)⟩ / dt,

where p̃ describes the reversed series, is a lower bound on the entropy production rate. In the
reversed series, the coordinates that the option ``parity`` marks as odd have the other sign.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchep.data.blocks import Blocks
from torchep.data.sample import SAMPLE_FRAMES
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.diagnostics.evidence import SeriesEvidence
from torchep.errors import InputError
from torchep.fields.autoregression import Autoregression
from torchep.fields.past import WIDTHS
from torchep.methods.general.network import fit_network, is_gaussian
from torchep.methods.general.scores import (
    power_sums,
    powers,
    scores_of,
    series_extras,
    series_facts,
)
from torchep.methods.general.shares import channel_parts
from torchep.methods.general.spectrum import rate_by_frequency
from torchep.methods.method import CrossFit, Extras, Method, Model
from torchep.methods.request import Request
from torchep.methods.trained import LIGHTNING_OPTIONS
from torchep.methods.witness.pairs import Part
from torchep.results import Curve, Curves
from torchep.series.linear import LinearFit, fit_linear
from torchep.series.windows import affordable_boxes, fitted_past, grams, sampled_windows
from torchep.stats.interval import Scores
from torchep.training.descent import DESCENT_OPTIONS, is_ample
from torchep.training.tasks import MemoryTask

# The error that a network's misfit leaves, as seen in ``python -m benchmarks.accuracy.memory``.
_NETWORK_ERROR = 0.05


@dataclass(frozen=True, kw_only=True)
class GeneralModel(Model):
    """One fold's ``series`` model, and the ``linear`` fit that it is, or that it beat."""

    series: Autoregression
    linear: LinearFit
    gaussian: bool
    history: Curves


class General(Method[GeneralModel]):
    """A linear model, or a network where that fails.

    It tries so many ``boxes`` of the past and, if it needs them all, then ``most_boxes``.
    """

    name, answers, rings = "general", ("general",), True
    splits_networks = False
    options = (
        *("components", "parity", "field=linear", "field=mlp", "field=module", "fit"),
        *(name for name in LIGHTNING_OPTIONS if name != "training.objective"),
    )
    described = "dynamics='general', which has no field, and fits a stationary series' likelihood"

    def __init__(self, request: Request, first: Blocks) -> None:
        super().__init__(request, first)
        self.boxes, self.most_boxes = (
            affordable_boxes(request.outline, request.components, far) for far in (False, True)
        )
        if request.family == "module":
            MemoryTask(first.data, (first, self._linear(first))).placed(request.field)

    @classmethod
    def check(cls, request: Request, data: Trajectories) -> None:
        if request.lightning and request.family == "linear":
            raise InputError("The general method's linear model has a closed form. Leave out fit.")

    @staticmethod
    def affords(request: Request) -> bool:
        """Whether the data is long enough for a model of this many coordinates."""
        try:
            return affordable_boxes(request.outline, request.components) > 0
        except InputError:
            return False

    def _linear(self, training: Blocks) -> LinearFit:
        request = self.request
        past = fitted_past(training.data, request.components, self.boxes, request.parity)
        if pinned := min(request.memory or 0, self.most_boxes):
            return fit_linear(training, past.shortened(max(self.boxes, pinned)), pinned)
        linear = fit_linear(training, past)
        if linear.model.past.boxes == self.boxes < self.most_boxes:
            return fit_linear(training, past.shortened(self.most_boxes))
        return linear

    def fit(self, training: Blocks, fold: int, lead: GeneralModel | None) -> GeneralModel:
        request, data, dt = self.request, training.data, training.data.time_step
        gaussian = is_gaussian(linear := self._linear(training), data)
        series, history = linear.model, None
        lost = lead is not None and bool(lead.used) and not lead.trained
        if request.trains or (request.may_train and not gaussian and not lost):
            series, history = fit_network(linear, training, request, fold)
        used = LIGHTNING_OPTIONS if request.lightning else DESCENT_OPTIONS
        trained = series.network is not None
        # A network's mean comes from this sample too, so it gets a larger one.
        sample = sampled_windows(data, series.past, SAMPLE_FRAMES * 4**trained)
        count, total, squares = to_host(torch.stack([powers(series, v) for v in sample]).sum(0))
        mean = total / count if trained else linear.rates[-1] * dt
        series.moments.copy_(series.moments.new_tensor([mean, squares / count]))
        return GeneralModel(
            series=series,
            linear=linear,
            gaussian=gaussian,
            in_sample=mean / dt,
            memory=max(linear.relaxation, linear.longest.reach) * dt,
            systematic=_NETWORK_ERROR * trained,
            trained=trained,
            history=history or Curves(),
            used=used if history or lost else (),
            ample=trained and is_ample(data.steps),
        )

    def score(self, model: GeneralModel, blocks: Blocks) -> Scores:
        moments = grams(blocks, model.linear.longest)
        self.parts.append(channel_parts(model.linear, blocks.data, *moments))
        if not model.trained:
            return model.linear.scores(*moments, blocks.data.time_step)
        sums = power_sums(blocks, model.series)["powers"]
        return scores_of(model.series, sums, 1.0, blocks.data.time_step)

    def odd_sums(self, model: GeneralModel, blocks: Blocks) -> Sequence[np.ndarray]:
        return model.linear.odd_sums(blocks)

    def paired(self, fit: CrossFit[GeneralModel]) -> Sequence[Part]:
        if self.request.parity:
            return ()
        return [(fit.blocks.held_out(fold).data, None) for fold in range(len(fit.models))]

    def extras(self, fit: CrossFit[GeneralModel]) -> Extras:
        first, dt = fit.models[0], fit.blocks.data.time_step
        linear, fits = first.linear, [model.linear for model in fit.models]
        relaxation = float(np.median([each.relaxation for each in fits]))
        evidence = SeriesEvidence(
            **series_facts(fit, relaxation * dt, self.request.components),
            gaussian=2 * sum(model.gaussian for model in fit.models) > len(fits),
            trained=any(model.trained for model in fit.models),
            trend=float(np.mean([each.trend * each.rates[-1] for each in fits])),
            innovation=linear.innovation,
            directions=to_host(linear.longest.directions),
            longest=sum(WIDTHS[: self.most_boxes]),
            rates=[each.rates for each in fits if each.model.past.boxes == self.most_boxes],
            folds=len(fits),
        )
        extras, reaches = (
            series_extras(fit, evidence, first.series),
            np.cumsum(linear.longest.widths),
        )
        curves = replace(
            extras.curves._with_history(first.history),
            against_memory=Curve(reaches[: len(linear.rates)] * dt, linear.rates),
            spectrum=rate_by_frequency(linear.model, dt, linear.relaxation),
        )
        quick = {"fit": "descent"} if first.trained and not self.request.lightning else {}
        return replace(extras, curves=curves, settings=extras.settings | quick)
