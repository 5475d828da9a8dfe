"""Measuring a model of a series that was fitted to other data. Only its scale is cross-fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchep.data.blocks import Blocks
from torchep.diagnostics.evidence import ModelEvidence
from torchep.errors import InputError
from torchep.fields.autoregression import Autoregression
from torchep.methods.general.scores import (
    noise,
    noise_ratio,
    power_sums,
    scores_of,
    series_extras,
    series_facts,
)
from torchep.methods.method import CrossFit, Extras, Method, Model
from torchep.methods.request import Request
from torchep.methods.shares import NOT_THE_FORCE
from torchep.stats.interval import Scores
from torchep.stats.tolerances import TINY


@dataclass(frozen=True, kw_only=True)
class Scaled(Model):
    """The factor by which a given model's h suits the training data."""

    scale: float


class GivenModel(Method[Scaled]):
    """On its own data, h has a certain ratio of mean to noise.

    Scaling h to have that ratio again projects the new data's entropy on it, so the model of a
    strong current inflates no weak one.
    """

    name, answers, needs = "general", ("general",), ("fit=none",)
    options, described = (
        (*needs, "parity"),
        "a model of the general method, which has no field of positions",
    )

    def __init__(self, request: Request, first: Blocks) -> None:
        super().__init__(request, first)
        assert isinstance(request.field, Autoregression)
        self.series = request.field.placed(first.data)

    def fit(self, training: Blocks, fold: int, lead: Scaled | None) -> Scaled:
        count, total, squares = self._sums(training).sum(0)
        reach, dt = self.series.past.reach, training.data.time_step
        if not count:
            raise InputError(
                f"This model reads {reach + 1} frames at a time, and too few tracks are that long "
                "without a gap. Use longer tracks, or fit this data with estimate."
            )
        scale = total / count / (noise(total / count, squares / count) * noise_ratio(self.series))
        return Scaled(scale=scale, in_sample=scale * total / (count * dt), memory=reach * dt)

    def score(self, model: Scaled, blocks: Blocks) -> Scores:
        self.parts.append(NOT_THE_FORCE)
        return scores_of(self.series, self._sums(blocks), model.scale, blocks.data.time_step)

    def odd_sums(self, model: Scaled, blocks: Blocks) -> Sequence[np.ndarray]:
        return [self._sums(blocks)[:, 1:2]]

    def thinned(self, fit: CrossFit[Scaled], stride: int, refit: object) -> None:
        """The model holds for its own frame rate alone."""

    def extras(self, fit: CrossFit[Scaled]) -> Extras:
        count, _, squares = self._sums(fit.blocks).sum(0)
        spread = np.sqrt(squares / count / max(float(self.series.moments[1]), TINY))
        evidence = ModelEvidence(**series_facts(fit, fit.models[0].memory), spread=float(spread))
        return series_extras(fit, evidence, self.series)

    def _sums(self, blocks: Blocks) -> np.ndarray:
        return blocks.shared(power_sums, self.series)["powers"]
