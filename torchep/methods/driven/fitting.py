"""One fold's field d(x, t): fitted to some repeats, or given and only scaled."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchep.data.blocks import Blocks
from torchep.data.clock import Clock
from torchep.data.scales import Scales, measure_scales
from torchep.devices import to_host
from torchep.fields import BasisField, Coordinates, Field, LinearField
from torchep.fields.driven import DrivenField
from torchep.methods.diffusion.calibration import ERROR_PER_DECAY
from torchep.methods.diffusion.choice import FieldModel, choose_field, trained_facts
from torchep.methods.driven.equations import TimedEquations, TimedWeights
from torchep.methods.driven.geometry import TimedTracks
from torchep.methods.driven.held_out import density_slopes
from torchep.methods.driven.network import MOST_COMBINATIONS, combinations
from torchep.methods.driven.noise import fit_diffusion
from torchep.methods.driven.nonlinearity import nonlinearity_in_time, position_moments
from torchep.methods.driven.sums import Features, TimedFeatures
from torchep.methods.request import Request
from torchep.methods.trained import with_lightning
from torchep.stats.tolerances import DOUBLE, TINY
from torchep.training.descent import Descent, is_ample
from torchep.training.tasks import RepeatsTask

# A field that changes by the share R of its square from step to step loses R/12 of its entropy to
# the averaging within a step if it is smooth, and up to R/4 if it jumps. This lies between.
_LOST_PER_ROUGHNESS = 1 / 6


@dataclass(frozen=True, kw_only=True)
class DrivenModel(FieldModel):
    """One fold's field, and all that its training data showed.

    Attributes:
        equations: those of the chosen features, which are those of ``basis`` or combine them.
        linear: those of the linear features, which the test of symmetry uses.
        slopes: the weights of ∇ln p, for the entropy of single repeats.
        too_fast: the share of the rate that is thought to be lost within the steps or the bins.
        variation: the relative variance of the diffusion over positions.
        own: a user's module, at the scale of the force, if the features are its components.
    """

    basis: BasisField
    equations: TimedEquations
    linear: TimedEquations
    calibrated: TimedWeights
    slopes: np.ndarray
    too_fast: float
    variation: float
    own: Field | None = None

    def as_field(self, dt: float) -> Field:
        """Return the force, in the data's units."""
        if self.own is not None:
            return self.own
        equations, clock = self.equations, self.equations.clock
        features = equations.features
        weights = 2 * self.calibrated.weights @ equations.diffusion.whitening / equations.step_size
        weights = np.pad(weights, ((0, 0), (0, features.size - equations.size), (0, 0)))
        if features.mixing is not None:
            weights = to_host(features.mixing) @ weights
        basis = deepcopy(self.basis).requires_grad_(False)
        table = basis.weight.new_tensor(weights[:, : len(basis.weight)])
        return DrivenField(basis, table, clock.start * dt, clock.length * dt, clock.cyclic)


def fit_driven(
    request: Request,
    training: Blocks,
    clock: Clock,
    counted: np.ndarray,
    fold: int,
    lead: DrivenModel | None,
) -> DrivenModel:
    """Fit a field on the ``counted`` bins of the ``clock``, or scale a given or trained one."""
    data, dt = training.data, training.data.time_step
    scales = measure_scales(data, request.components)
    given: Any = None
    facts: dict[str, Any] = {}
    if request.fit == "none":
        given = RepeatsTask(data, clock).placed(request.field)
    elif request.lightning:
        task = RepeatsTask(training.held_back()[0].data, clock, scales)
        given, facts["history"] = with_lightning(request, task, training, fold)
    ours = isinstance(given, DrivenField)
    coordinates = given.coordinates if ours else Coordinates.fitted(scales, data)
    step_size = float(np.sqrt(2 * scales.rate * dt))
    features = Features(LinearField(coordinates), coordinates.output.detach() / step_size)
    sums = features.sums(training, clock)
    spread = _spread(features, sums["grams"][:, 0], step_size)
    diffusion = fit_diffusion(training, clock, features, spread, scales.averaging.least)
    linear = TimedEquations(features, features.size, sums, clock, counted, diffusion, step_size)
    shape = nonlinearity_in_time(data, linear)
    if given is not None:
        equations, calibrated, scale = _scaled(given, linear, training, scales)
        basis = equations.features.basis
        facts["own"] = None if ours else given.rescaled(scale)
        if request.lightning:
            facts |= trained_facts(request, shape.found, coordinates.outputs)
    else:
        geometry = TimedTracks(training, linear, scales, Descent(request.training, request.seed))
        choice = choose_field(geometry, request, shape.found, lead)
        bases, (level,) = choice.chosen.candidates, choice.chosen.levels
        equations, basis = bases.equations[level], bases.fields[level]
        facts = choice.facts() | {"ample": shape.found and is_ample(geometry.steps)}
        weights = equations.regression.solve(equations.edges)
        calibrated = equations.calibrated(weights, equations.edges)

    duration, too_fast = equations.frames * dt, _too_fast(equations, calibrated.weights)
    rate, decay = float(calibrated.entropy.sum() / duration), calibrated.decay
    # Three frames correct to first order in the decay. The rest is as in the steady method.
    errors = max(decay, diffusion.relaxation) ** 2, ERROR_PER_DECAY * decay * shape.found
    # A network's ``unresolved`` rate already holds what it missed.
    unresolved = facts.pop("unresolved", 0.0)
    lost = too_fast + facts.get("missed", 0.0) * (not unresolved)
    unresolved += lost * rate + equations.unresolved / duration
    # Anything more than this may hold a current that the fixed grids of the test do not show.
    trained = equations is not linear or len(equations.edges) > 2
    equations = equations.for_measuring()
    return DrivenModel(
        basis=basis,
        equations=equations,
        linear=linear,
        calibrated=calibrated,
        slopes=density_slopes(equations, data),
        too_fast=too_fast,
        variation=shape.variation,
        in_sample=rate,
        memory=diffusion.stride * dt / max(diffusion.decay, DOUBLE),
        systematic=float(np.sqrt(np.square(errors).sum() + shape.variation)),
        unresolved=unresolved,
        trained=trained,
        order=diffusion.order,
        **facts,
    )


def _too_fast(equations: TimedEquations, weights: np.ndarray) -> float:
    gram, counted = equations.regression.gram, equations.per_repeat > 0
    followed = counted & np.append(counted[1:], counted[0] and equations.clock.cyclic)
    change = (np.roll(weights, -1, 0) - weights) * followed[:, None, None]
    roughness = np.vdot(change, (gram + np.roll(gram, -1, 0)) @ change) / 2
    return _LOST_PER_ROUGHNESS * roughness / max(np.vdot(weights, gram @ weights), TINY)


def _spread(linear: Features, gram: np.ndarray, step_size: float) -> np.ndarray:
    """Return the mean covariance of the positions at one time, in the units of u."""
    coordinates = linear.basis.coordinates
    if coordinates.phases.shape[1]:
        return np.eye(coordinates.outputs) / step_size**2
    to_steps = to_host(linear.to_steps) @ np.linalg.pinv(to_host(coordinates.whitening).T)
    _, covariance = position_moments(gram, coordinates.outputs)
    return to_steps @ np.average(covariance, 0, gram[:, 0, 0]) @ to_steps.T


def _scaled(
    given: Field, linear: TimedEquations, training: Blocks, scales: Scales
) -> tuple[TimedEquations, TimedWeights, float]:
    """Put a ``given`` field on this data's clock, and return it with its one scale too."""
    clock = linear.clock
    times = clock.middles * training.data.time_step
    if isinstance(given, DrivenField):
        features = Features(given.inner, linear.features.to_steps)
        force = to_host(given.weights_at(torch.from_numpy(times)))
        if features.size > linear.size + MOST_COMBINATIONS:
            features, projection = combinations(features, np.hstack(list(force)), scales)
            force = projection @ force
    else:
        features = TimedFeatures(linear.features, given, times)
        force = np.tile(np.eye(features.size)[:, linear.size :], (clock.bins, 1, 1))
    equations = linear.of(features, training)
    weights = np.linalg.solve(linear.diffusion.whitening, force.mT).mT * linear.step_size / 2
    calibrated = equations.calibrated(weights, np.array([0, clock.bins]))
    scale = np.vdot(calibrated.weights, weights) / max(np.vdot(weights, weights), TINY)
    return equations, calibrated, float(scale)
