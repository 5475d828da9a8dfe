"""The method for rasters: fit the chance that each unit flips, and score the steps' log ratio.

For a Markov chain, one model serves both directions of time, so the rate can be far above the few
k_B per step at which reversed steps are still seen. That rests on the model, so its errors are
tested. Where they fail a test, the entropy is scaled down to what its own scatter proves.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.raster import Stays
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.diagnostics.evidence import RasterEvidence
from torchep.errors import InputError
from torchep.fields.flips import FlipModel
from torchep.methods.crossfit import pooled
from torchep.methods.method import CrossFit, Extras, Method, Model
from torchep.methods.raster import sums
from torchep.methods.raster.fitting import LEAST_SHRINKAGE, Likelihood, fitted, shrunk, with_network
from torchep.methods.raster.misfit import refuted
from torchep.methods.raster.scale import Current, inflation, linear_force
from torchep.methods.request import Request
from torchep.methods.shares import Parts
from torchep.modules import copy_to
from torchep.results import Curve, Curves
from torchep.stats.interval import Rate, Scores
from torchep.stats.tolerances import MATERIAL, TINY
from torchep.training.descent import DESCENT_OPTIONS

# The entropy rests on the chances of flips that seldom happen, which no test can check to better.
_UNSEEN = 0.01
# A bias of more than this share is beyond its first-order correction.
_MOST_INFLATION = 0.25
# A fit to so many values takes seconds.
_MUCH_WORK = 2**23


@dataclass(frozen=True, kw_only=True)
class RasterModel(Model):
    """One fold's model of the ``flips``, and its ``doubts``, as ``hidden_units`` names them."""

    flips: FlipModel
    doubts: frozenset[str] = frozenset()
    curved: bool = False
    shrinkage: float = 0.0
    history: Curves = Curves()  # noqa: RUF009


class Flips(Method[RasterModel]):
    """Pair couplings, and a network where they are not enough."""

    name, answers, kinds = "discrete", ("discrete",), ("raster",)
    options = (
        *("fit=closed_form", "fit=none", "field=linear", "field=mlp", "field.hidden"),
        *DESCENT_OPTIONS,
    )
    described = "a raster, whose model is pair couplings and perhaps a small network"

    @classmethod
    def check(cls, request: Request, data: Trajectories) -> None:
        if request.fit != "none":
            return
        if not isinstance(request.field, FlipModel):
            raise InputError("A raster can be measured only with a report.field of another raster.")
        request.field(request.field.bias.new_ones(2, data.dimensions))

    def fit(self, training: Blocks, fold: int, lead: RasterModel | None) -> RasterModel:
        if not isinstance(given := self.request.field, FlipModel):
            return self._fitted(training, lead)
        return _given(copy_to(given, training.data.device), self._fitted(training, None), training)

    def _fitted(self, training: Blocks, lead: RasterModel | None) -> RasterModel:
        request, dt = self.request, training.data.time_step
        fitting, held_back = training.held_back()
        blocks, others = _stays(fitting), list(Stays.of(held_back.data))
        stays = [part for block in blocks for part in block]
        exclusive = all(bool(part.flips.sum(1).max() <= 1) for part in stays + others)
        data, validation = Likelihood(stays, exclusive), Likelihood(others, exclusive)

        shrinkage = lead.shrinkage if lead else LEAST_SHRINKAGE
        flips = fitted(data.uncoupled(lead.curved if lead else exclusive), data, shrinkage)
        if lead is None:
            flips, shrinkage = shrunk(flips, data, validation)
        doubts = refuted(flips, data, blocks, fitting.pairs)
        if "nonlinearity" in doubts and not flips.curved and shrinkage == LEAST_SHRINKAGE:
            flips = fitted(data.uncoupled(curved=True), data, shrinkage)
            doubts = refuted(flips, data, blocks, fitting.pairs)
        history, tried = Curves(), request.trains or request.may_train
        if request.trains or (tried and (lead is None or "network" in lead.doubts)):
            flips, history = with_network(flips, data, validation, request)
        if flips.network:
            doubts = refuted(flips, data, blocks, fitting.pairs)
        if flips.network or shrinkage > LEAST_SHRINKAGE:
            doubts.discard("nonlinearity")  # That test needs the errors of a full fit.

        bias, error = inflation(flips, stays)
        if shrinkage > LEAST_SHRINKAGE or bias > _MOST_INFLATION:
            doubts.add("shrinkage")
        if flips.network:
            doubts.add("network")
        scale, error = 1 / (1 + bias), math.hypot(error, bias / 2, _UNSEEN)
        measuring, own = flips, Current.of(flips, stays)
        if doubts - {"network"}:
            bounds = (_bounded(model, stays, others) for model in (flips, linear_force(data)))
            _, measuring, own, scale, error = max(bounds, key=lambda bound: bound[0])
        measuring.scale.fill_(scale)
        return RasterModel(
            flips=measuring,
            doubts=frozenset(doubts),
            curved=flips.curved,
            shrinkage=shrinkage,
            history=history,
            in_sample=scale * own.mean / dt,
            memory=data.relaxation * dt,
            systematic=math.hypot(error, MATERIAL * bool(measuring.network)),
            trained=True,
            ample=len(data.rows[0]) * data.units > _MUCH_WORK and bias < MATERIAL,
            used=("field.hidden", *DESCENT_OPTIONS) if tried else (),
        )

    def score(self, model: RasterModel, blocks: Blocks) -> Scores:
        scores, shares = self._scores(model.flips, blocks.with_history(0))
        self.parts.append(Parts(shares, 2 * shares))
        return scores

    def _scores(
        self, flips: FlipModel, blocks: Iterable[Trajectories]
    ) -> tuple[Scores, np.ndarray]:
        """Return each block's scores, and its (blocks, units) shares of the entropy."""

        def measure(stays: Stays) -> dict[str, Tensor]:
            return {"shares": flips.entropies(stays.frames.float(), stays.after()).sum(0)}

        blocks = list(blocks)
        shares = sums.block_sums(measure, (list(Stays.of(block)) for block in blocks))["shares"]
        time, entropy = np.array([b.steps * b.time_step for b in blocks]), shares.sum(1)
        return Scores(time, entropy, time * entropy.sum() / time.sum()), shares

    def odd_sums(self, model: RasterModel, blocks: Blocks) -> Sequence[np.ndarray]:
        """Return the pairs' currents, over the root of both units' flips, which have no sign."""
        some = sums.tested_units(blocks.data.dimensions)
        each = (list(Stays.of(block)) for block in blocks.with_history(0))
        found = sums.block_sums(partial(sums.currents, units=some), each)
        flips = found["flips"].sum(0) + 1
        return [found["pairs"] / np.outer(flips[some], flips) ** 0.25]

    def thinned(self, fit: CrossFit[RasterModel], stride: int, refit: Any) -> Rate | None:
        """Measure the same models on fewer frames. A refit would need another kind of update."""
        scores = []
        for fold, model in enumerate(fit.models):
            blocks = [b._thinned(stride) for b in fit.blocks.held_out(fold).with_history(0)]
            if not all(block.steps for block in blocks):
                return None
            scores.append(self._scores(model.flips, blocks)[0])
        return pooled(fit.blocks, fit.models, scores, fit.p_value).rate

    def extras(self, fit: CrossFit[RasterModel]) -> Extras:
        first, duration = fit.models[0], fit.held_out.time.sum()
        pairs = np.zeros(first.flips.couplings.shape)
        for fold, model in enumerate(fit.models):
            held_out = Stays.of(fit.blocks.held_out(fold).data)
            current = sum(sums.currents(part)["pairs"] for part in held_out)
            pairs += to_host(model.flips.scale * model.flips.couplings * current) / duration
        shares = sum(part.entropy.sum(0) for part in self.parts if isinstance(part, Parts))
        np.fill_diagonal(pairs, shares / duration - pairs.sum(1))
        curves = Curves(accumulated=Curve(*fit.held_out.accumulated()), pair_rates=pairs)
        doubts = frozenset().union(*(model.doubts for model in fit.models))
        settings = {"layout": "raster", "period": None, "shrinkage": first.shrinkage}
        if first.flips.network and self.request.fit != "none":
            settings["fit"] = "descent"
        shown = first.flips.network or self.request.trains
        return Extras(
            evidence=RasterEvidence(**fit.facts(), doubts=doubts),
            saved=first.flips,
            settings=settings | first.flips.settings(),
            curves=curves._with_history(first.history) if shown else curves,
        )


def _stays(blocks: Blocks) -> list[list[Stays]]:
    return [list(Stays.of(block)) for block in blocks.with_history(0)]


def _bounded(
    flips: FlipModel, stays: list[Stays], others: list[Stays]
) -> tuple[float, FlipModel, Current, float, float]:
    """Return the bound on the ``others``, the model, its own current, and its factor and error."""
    own, unseen = Current.of(flips, stays), Current.of(flips, others)
    scale, error = unseen.bounding_scale(own)
    return scale * unseen.mean, flips, own, scale, error


def _given(flips: FlipModel, fresh: RasterModel, training: Blocks) -> RasterModel:
    """Scale a model of other data, so that the model of a strong current inflates no weak one.

    It may show as much as its own scatter proves, or as a ``fresh`` fit finds, whichever is more.
    """
    stays = list(Stays.of(training.held_back()[1].data))
    own, unseen = Current.of(flips, list(Stays.of(training.data))), Current.of(flips, stays)
    found = min(Current.of(fresh.flips, stays).mean / max(unseen.mean, TINY), 1.0)
    scale, error = max(own.bounding_scale(own), (found, fresh.systematic))
    flips.scale *= scale
    rate = scale * own.mean / training.data.time_step
    return replace(fresh, flips=flips, in_sample=rate, systematic=error)
