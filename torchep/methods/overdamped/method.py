"""The overdamped method: fit a field, calibrate it, and score its current on held-out blocks.

For overdamped diffusion, the best TUR ratio tends to the entropy production rate as the window
shrinks, and the best field to the thermodynamic force (Manikandan, Gupta and Krishnamurthy, Phys.
Rev. Lett. 124, 120603, 2020; Otsubo, Ito, Dechant and Sagawa, Phys. Rev. E 101, 062106, 2020).
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.scales import measure_scales
from torchep.diagnostics import DIFFUSION, SAMPLING, Finding, findings
from torchep.diagnostics.evidence import FieldEvidence
from torchep.diagnostics.motion import Motion
from torchep.errors import InputError
from torchep.fields import Field
from torchep.fields.straightened import StraightenedField
from torchep.kernels import kernel_temporal
from torchep.methods.crossfit import by_default, pooled
from torchep.methods.diffusion.calibration import recalibrated
from torchep.methods.diffusion.extras import field_facts, measurement_of
from torchep.methods.memory import memory_in
from torchep.methods.method import CrossFit, Extras, Method
from torchep.methods.overdamped.fitting import TrackModel, fit_field
from torchep.methods.overdamped.frames import Frames
from torchep.methods.overdamped.long_window import fit_window
from torchep.methods.overdamped.moments import field_sums
from torchep.methods.overdamped.network import trained_field
from torchep.methods.overdamped.nonlinearity import nonlinearity_of
from torchep.methods.overdamped.shares import coordinate_parts
from torchep.methods.overdamped.tur_ratios import measure_ratios
from torchep.methods.request import FIELD_OPTIONS, Request
from torchep.methods.shares import NOT_THE_FORCE
from torchep.methods.trained import LIGHTNING_OPTIONS
from torchep.methods.witness.bound import witnessed
from torchep.methods.witness.pairs import Part
from torchep.results import Curves, Measured
from torchep.stats.interval import Rate, Scores
from torchep.stats.jackknife import mean_rate
from torchep.stats.tolerances import SIGMAS


class Overdamped(Method[TrackModel]):
    """Tracks that diffuse, in a steady state."""

    name, answers = "overdamped", ("overdamped",)
    options = ("field", "fit", "window", "components", *FIELD_OPTIONS, *LIGHTNING_OPTIONS)
    described, trains_with_lightning = "the overdamped method", True

    def __init__(self, request: Request, first: Blocks) -> None:
        super().__init__(request, first)
        self._first: TrackModel | None = None
        self._default: CrossFit[TrackModel] | None = None

    def obstacle(self, first: Blocks, rival: Callable[[bool], float]) -> str | None:
        """Say why the ``first`` fold's training blocks do not show diffusion, if they do not.

        The test for memory comes first, because it is cheap. The checks of a result are then asked
        of this fold's model, on its own training data. The model is kept for the cross-fit. If it
        fails, the witness is compared with the bound that the ``rival`` method validates, with or
        without leave to train a network.
        """
        components = self.request.components

        def nonlinear() -> bool:
            return nonlinearity_of(Frames.fitted(first, components), markov=False).found

        if memory := memory_in(first.data, components, nonlinear):
            return memory
        frames = Frames.fitted(first, components)
        data, scales = first.data, frames.norm.scales
        sampled: dict[str, Any] = {"data": data, "scales": scales, "motion": Motion(data, scales)}
        # Some recordings are beyond any field, so none is fitted to them.
        blank = Rate(0.0, 0.0, (0.0, 0.0), 0.0, 0.0)
        unfitted = FieldEvidence(blocks=first, rate=blank, p_value=1, memory=0, order=2, **sampled)
        if beyond := _beyond(findings(unfitted, SAMPLING).values()):
            return beyond
        self._first = model = fit_field(self.request, frames, 0, None)
        assert model.choice is not None
        p_value = model.choice.basis.candidates.least_p_value()
        facts = field_facts(pooled(first, [model], [model.gauge.training], p_value))
        evidence = FieldEvidence(**facts, **sampled)
        found = findings(evidence, (*DIFFUSION, "too_little_data")).values()
        if all(finding.quotable for finding in found):
            return None
        if beyond := _beyond(found):
            return beyond
        parts = [(part.data, None) for part in first.parts(min(self.request.folds, len(first)))]
        bound = witnessed(parts, evidence).witness.ci95 or (0.0, 0.0)
        # The witness assumes less, so if it proves anything, it yields only to a clear gain.
        if rival(not bound[0]) > (bound[1] if bound[0] else 0.0):
            return "the overdamped method failed on the training data, where this one proved more"
        return None

    def fit(self, training: Blocks, fold: int, lead: TrackModel | None) -> TrackModel:
        if fold == 0 and self._first is not None:
            return self._first
        request = self.request
        frames = lead.frames_of(training) if lead else Frames.fitted(training, request.components)
        return fit_field(request, frames, fold, lead)

    def score(self, model: TrackModel, blocks: Blocks) -> Scores:
        sums = model.gauge.sums(model.view(blocks))
        given = self.request.fit == "none"
        self.parts.append(NOT_THE_FORCE if given else coordinate_parts(model, blocks, sums))
        return model.gauge.scores(sums)

    def odd_sums(self, model: TrackModel, blocks: Blocks) -> Sequence[np.ndarray]:
        """Return the whitened currents of each basis that was tried, apart from networks.

        Those bases and Σ are the same forwards and backwards, so they cannot bias the test. Beside
        a field that Lightning trained they are the default field's, whose rate is kept to compare.
        """
        if self.request.fit == "none":
            return [field_sums(model.field, Frames(blocks, model.gauge.norm))["currents"][:, :1]]
        if self.request.family == "mlp" or model.choice is None:
            self._default = by_default(self, blocks)
            model = self._default.models[0]
        assert model.choice is not None
        equations = model.choice.basis.candidates
        return equations.nested_currents(Frames(model.view(blocks), equations.frames.norm))

    def paired(self, fit: CrossFit[TrackModel]) -> Sequence[Part]:
        fields = (model.field.for_many_points() for model in fit.models)
        return [(fit.blocks.held_out(fold).data, field) for fold, field in enumerate(fields)]

    def thinned(self, fit: CrossFit[TrackModel], stride: int, refit: object) -> Rate | None:
        """Calibrate again the field that claims most. The scatter that is shared cancels."""
        model = max(fit.models, key=lambda model: model.in_sample)
        whole = model.gauge
        if (other := whole.thinned(model.frames.blocks, stride)) is None:
            return None
        return recalibrated(fit.rate, *((g.calibration, g.training) for g in (whole, other)))

    def extras(self, fit: CrossFit[TrackModel]) -> Extras:
        request, data, first = self.request, fit.blocks.data, fit.models[0]
        learned = request.fit != "none"
        fields, history = [model.field for model in fit.models], first.history
        if request.window > 1 and learned:
            found = [self._at_window(fit.blocks.training(f), f) for f in range(len(fields))]
            fields, history = [field for field, _ in found], found[0][1]
        motion = Motion(data, scales := measure_scales(data, request.components))
        ratios = measure_ratios(
            [field.for_many_points() if learned else field for field in fields],
            fit.blocks.split,
            scales,
            request.window,
            distorted=motion.distorted,
            learned=learned,
            progress=request.progress,
        )
        facts: dict[str, Any] = field_facts(fit) | {"memory": scales.relaxation_time}
        facts["missed"] = max(facts["missed"], _overlooked(fit))
        evidence = FieldEvidence(
            **facts,
            data=data,
            scales=scales,
            motion=motion,
            variation=max(model.variation for model in fit.models),
            bound=ratios.tur_bound,
            reference=self._default.rate if self._default else None,
        )
        kernel, reasons = self._kernel(fit)
        return Extras(
            evidence=evidence,
            saved=fields[0],
            figures={
                "tur_bound": ratios.tur_bound,
                "tur_long": ratios.tur_long,
                "kernel_temporal": kernel,
                "measurement": measurement_of(evidence, ratios.uncorrected),
            },
            reasons=reasons | ratios.reasons,
            used=LIGHTNING_OPTIONS if request.trains else (),
            settings={
                **({"kernel": request.kernel} if learned else {}),
                **({"fit": "lightning"} if request.trains else {}),
                "window": request.window * data.time_step,
                "tried": first.tried,
                **fields[0].settings(),
                "averaged_frames": first.gauge.norm.scales.averaging.stride,
                "correction_order": evidence.order,
            },
            curves=ratios.curves._with_history(history),
        )

    def _at_window(self, training: Blocks, fold: int) -> tuple[Field, Curves]:
        request, frames = self.request, Frames.fitted(training, self.request.components)
        if not request.trains:
            return fit_window(request.spec, frames, request.window)
        field, progress = trained_field(request, frames, fold, request.window)
        return field, progress.history

    def _kernel(self, fit: CrossFit[TrackModel]) -> tuple[Measured, dict[str, str]]:
        """Return the kernel temporal estimate, or why there is none."""
        given = self.request.fit == "none"
        reason = "only the given field is measured" if given else "it was not asked for"
        if self.request.kernel:
            first, shown = fit.models[0], self.request.progress
            scales = first.gauge.norm.scales
            if isinstance(first.field, StraightenedField):
                scales = measure_scales(fit.blocks.training(0).data, self.request.components)
            try:
                return Measured(*kernel_temporal(fit.blocks.split, scales, progress=shown)), {}
            except InputError as error:
                reason = str(error)
        return Measured(), {"kernel_temporal": reason}


def _overlooked(fit: CrossFit[TrackModel]) -> float:
    """Return the share of the rate that is lost where only some folds' networks found a current."""
    found = np.array([model.trained for model in fit.models])[fit.blocks.split.fold]
    if found.all() or not found.any():
        return 0.0
    time, entropy, _ = fit.held_out
    (more, a), (less, b) = (mean_rate(entropy[part], time[part]) for part in (found, ~found))
    clear = more - max(less, 0) > SIGMAS * np.hypot(a, b)
    return 1 - fit.rate.value / more if clear else 0.0


def _beyond(found: Collection[Finding]) -> str | None:
    """Return why the data needs the general method, if the findings leave no figure to quote."""
    if all(finding.quotable for finding in found):
        return None
    return next((finding.beyond for finding in found if finding.beyond), None)
