"""The driven method: fit a field d(x, t) to some repeats, and score its current on the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.repeats import Repeats, aligned, least_coverage
from torchep.data.scales import measure_scales
from torchep.data.splits import Split
from torchep.diagnostics.evidence import DrivenEvidence
from torchep.diagnostics.motion import Motion
from torchep.methods.crossfit import by_default
from torchep.methods.diffusion.extras import field_facts, measurement_of
from torchep.methods.driven.fitting import DrivenModel, fit_driven
from torchep.methods.driven.held_out import HeldOut, measure
from torchep.methods.driven.nonlinearity import standard_sample
from torchep.methods.driven.sums import binned
from torchep.methods.method import CrossFit, Extras, Method
from torchep.methods.request import FIELD_OPTIONS, Request
from torchep.methods.trained import LIGHTNING_OPTIONS
from torchep.results import Curves, EntropyProduction, InTime
from torchep.stats.interval import Scores
from torchep.training.tasks import RepeatsTask


class Driven(Method[DrivenModel]):
    """Repeats of a protocol, or cycles of periodic driving, of positions that diffuse.

    Attributes:
        per_repeat: (bins,) turns a sum over all the steps of a bin into one repeat's. It is zero
            where too few repeats reach the bin.
        held_out: what ``score`` has measured, fold by fold.
    """

    name, answers, needs = "driven", ("overdamped",), ("time_resolved", "cycle")
    options = (*needs, "field", "fit", "components", *FIELD_OPTIONS, *LIGHTNING_OPTIONS)
    described = "time_resolved or cycle, which fit a field to single steps"
    solves_networks = True

    def __init__(self, request: Request, first: Blocks) -> None:
        super().__init__(request, first)
        self.repeats = _aligned(request)
        clock = self.repeats.clock
        if request.family == "module":
            RepeatsTask(first.data, clock).placed(request.field)
        steps = binned(Blocks(self.repeats.split), clock, lambda steps: {}, 0)["steps"]
        coverage = steps.sum(0) / clock.widths
        self.per_repeat = (coverage >= least_coverage(coverage.max())) / np.maximum(coverage, 1)
        self.held_out: list[HeldOut] = []

    @classmethod
    def split(cls, request: Request) -> Split:
        return _aligned(request).split

    def fit(self, training: Blocks, fold: int, lead: DrivenModel | None) -> DrivenModel:
        return fit_driven(
            self.request, training, self.repeats.clock, self.per_repeat > 0, fold, lead
        )

    def score(self, model: DrivenModel, blocks: Blocks) -> Scores:
        arguments = model.equations, model.calibrated, model.slopes, model.linear.features
        self.held_out.append(found := measure(*arguments, blocks, self.repeats, self.per_repeat))
        # The sums are of one repeat, and are scaled up to the duration of all the data.
        widths = self.repeats.clock.widths * (self.per_repeat > 0)
        count, steps = self.repeats.split.data.steps / widths.sum(), found.share @ widths
        # A block that holds more of the dissipative times is not thereby a fluctuation.
        uneven = (found.share - steps[:, None] / widths.sum()) @ model.calibrated.entropy
        entropy, spread = found.entropy.sum(1), found.spread.sum(1) + uneven
        return Scores(count * steps * blocks.data.time_step, count * entropy, count * spread)

    def odd_sums(self, model: DrivenModel, blocks: Blocks) -> Sequence[np.ndarray]:
        """Return the whitened currents of linear features, on ever finer grids of equal pieces.

        At equilibrium each step is as likely as its reverse, so each of them has the mean zero.
        """
        return self._currents(model, blocks, model.linear.regression.grids(model.linear.shortest))

    def _currents(
        self, model: DrivenModel, blocks: Blocks, grids: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return each block's whitened currents of linear features, on the pieces of each grid."""
        linear = model.linear
        sums = linear.features.sums(blocks, self.repeats.clock)
        currents = linear.whitened(sums["currents"], self.per_repeat)
        return [linear.regression.whitened(edges, currents) for edges in grids]

    def extras(self, fit: CrossFit[DrivenModel]) -> Extras:
        request, repeats, data, first = self.request, self.repeats, fit.blocks.data, fit.models[0]
        field, scales = first.as_field(data.time_step), measure_scales(data, request.components)
        scales = replace(scales, averaging=replace(scales.averaging, stride=scales.averaging.least))
        evidence = DrivenEvidence(
            **field_facts(fit),
            data=data,
            scales=scales,
            motion=Motion(data, scales),
            clock=repeats.clock,
            counted=self.per_repeat > 0,
            trimmed=repeats.trimmed,
            too_fast=float(np.median([model.too_fast for model in fit.models])),
            variation=float(np.median([model.variation for model in fit.models])),
            currents=self._currents(first, fit.blocks, [first.linear.edges])[0],
            steps=repeats.split.steps,
            standard=standard_sample(data, first.linear)[1],
            reference=by_default(self, fit.blocks).rate if request.lightning else None,
        )
        entropies = np.fmax.reduce([part.entropies for part in self.held_out])
        return Extras(
            evidence=evidence,
            saved=field,
            figures={
                "in_time": _in_time(self.held_out, repeats, evidence.counted, fit),
                "measurement": measurement_of(evidence),
            },
            settings={
                "time_resolved": request.time_resolved,
                "cycle": request.cycle,
                "aligned_by": repeats.aligned_by,
                "repeats": repeats.count,
                "tried": first.tried,
                "pieces": len(first.equations.edges) - 1,
                **field.settings(),
                "correction_order": evidence.order,
            },
            curves=Curves(entropies=entropies)._with_history(first.history),
        )


def _aligned(request: Request) -> Repeats:
    data = request.outline
    return aligned(data, request.cycle, request.folds, request.components or data.dimensions)


def _in_time(
    held_out: list[HeldOut], repeats: Repeats, counted: np.ndarray, fit: CrossFit[DrivenModel]
) -> InTime:
    """Pool the folds' curves. A block acts on the curve as on the total; see ``stats.interval``."""
    clock, dt, rate = repeats.clock, repeats.split.data.time_step, fit.rate
    share, curve, spread = (
        np.concatenate([getattr(part, name) for part in held_out])
        for name in ("share", "curve", "spread")
    )
    influence = 2 * curve - spread
    influence -= share * influence.sum(0)
    blocks = np.maximum(np.count_nonzero(share, 0), 2)
    variance = np.square(influence).sum(0) * blocks / (blocks - 1)
    entropy, durations = curve.sum(0), np.where(counted, clock.widths * dt, np.nan)
    error = np.sqrt(variance + np.square(rate.systematic * entropy))
    duration = float(np.nansum(durations))
    low, high = (end * duration for end in rate.ci95)
    total = EntropyProduction(rate.value * duration, rate.stderr * duration, (low, high))
    return InTime(clock.middles * dt, entropy / durations, error / durations, total)
