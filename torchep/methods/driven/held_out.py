"""What a fold's field measures on held-out repeats: the total, the curve, and each one's entropy.

The total is the held-out current. Its rate in one bin would be far too noisy, so the held-out
currents m′ are fitted with the same polynomials as the training ones. With the result Y′,

    rate(t) = 2 tr(Yᵀ G Y′) / dt.

The two factors have independent noise, so the curve is unbiased, and its integral is the total.

A single repeat's entropy is its current less ∫ ∂ₜ ln p dt, which has the mean zero (Seifert, Phys.
Rev. Lett. 95, 040602, 2005). With the local mean velocity ν, the continuity equation gives

    −∂ₜ ln p = ∇·ν + ν · ∇ln p,

and ∇ln p is fitted with the field's own features, from ⟨φ ∇ln p⟩ = −⟨∇φ⟩.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchep.currents import not_finite
from torchep.data.blocks import Blocks
from torchep.data.repeats import Repeats
from torchep.data.sample import sample_size
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host, widest_float
from torchep.methods.driven.equations import TimedEquations, TimedWeights
from torchep.methods.driven.sums import Features, TimedSteps, binned, currents_of, sampled

# The finite difference, in z. It is small beside any bump, and large beside float32's rounding.
_NUDGE = 3e-3


@dataclass(frozen=True)
class HeldOut:
    """One fold's part of each figure. The first four are (blocks, bins).

    Attributes:
        share: the part of a bin's steps that the block holds.
        entropy, curve: its part of one repeat's entropy, as measured and as smoothed.
        spread: its part of Var(h)/2, which is how it would act on a fit; see ``stats.interval``.
        entropies: (repeats,) those of its own repeats, and NaN for the others.
    """

    share: np.ndarray
    entropy: np.ndarray
    curve: np.ndarray
    spread: np.ndarray
    entropies: np.ndarray


def measure(
    equations: TimedEquations,
    field: TimedWeights,
    slopes: np.ndarray,
    linear: Features,
    blocks: Blocks,
    repeats: Repeats,
    per_repeat: np.ndarray,
) -> HeldOut:
    """Measure ``field`` on ``blocks``. ``per_repeat`` is that of all the data."""
    features, diffusion, clock = equations.features, equations.diffusion, repeats.clock
    weights = field.weights * (per_repeat > 0)[:, None, None]
    new = features.to_steps.float().new_tensor
    # Each bin's weights of the force, of the velocity, and of ∇ln p: (bins, 3 × rank, features).
    force = 2 * weights @ diffusion.whitening
    tables = new(np.concatenate([force, force @ diffusion.matrices / 2, slopes], 2).mT.copy())
    device, rank = tables.device, force.shape[2]
    totals = torch.zeros(3, len(repeats.keys), dtype=widest_float(device), device=device)

    def sums_of(steps: TimedSteps) -> dict[str, Tensor]:
        values = features.tables(steps, 3, equations.size)
        stencil = steps.stencil(values, features.moves(steps))
        middle, change, later, u, following = (part.mT for part in stencil)
        table = tables[steps.bins]
        g, velocity, score = (table @ middle).split(rank, 1)
        turn = (table[:, :rank] @ later).mul_(u) - (table[:, :rank] @ change).mul_(following)
        current = turn.mul_(field.triangle / 2).addcmul_(g, u).sum(1)
        thinning = (velocity * score).sum(1)
        for axis, slope in enumerate(_slopes(equations, steps, stencil[0])):
            thinning += (table[:, rank + axis, None] @ slope.mT)[:, 0]
        numbers = repeats.number(steps.tracks, steps.frames, steps.chunk.lengths)
        (number,) = steps.tables(torch.as_tensor(numbers, device=device)[:, None], 0)
        for total, part in zip(totals, (current, thinning, steps.reaching(1, u)), strict=True):
            total.index_add_(0, number.flatten(), part.flatten().to(total.dtype))
        return currents_of(*stencil) | {"spread": (g * velocity).sum((1, 2))}

    sums = binned(blocks, clock, sums_of, features.width)
    if not np.isfinite(sums["spread"]).all():
        raise not_finite()
    currents = equations.whitened(sums["currents"] + field.triangle * sums["triangles"], per_repeat)
    smooth = equations.regression.smoothed(equations.edges, currents)
    entropy, curve = (2 * (part * weights).sum((2, 3)) for part in (currents, smooth))

    # A block would also change the fitted diffusion, by its share of all the data.
    seen = equations.sums["steps"].sum() / max(repeats.split.data.steps, 1)
    moments = 2 * seen * weights.mT @ equations.regression.gram @ weights
    spread = sums["spread"] * per_repeat
    spread += (diffusion.departures(blocks, clock, linear) * moments).sum((2, 3))

    current, thinning, count = to_host(totals)
    # The second term's mean is zero, so what shows of it is the error of ∇ln p.
    entropies = current + thinning - count * thinning.sum() / max(count.sum(), 1)
    share = sums["steps"] * per_repeat / clock.widths
    return HeldOut(share, entropy, curve, spread, np.where(count > 0, entropies, np.nan))


@torch.no_grad()
def density_slopes(equations: TimedEquations, training: Trajectories) -> np.ndarray:
    """Return the (bins, features, rank) weights of ∇ln p, from a sample of the training data."""
    features, clock = equations.features, equations.clock
    steps = sampled(training, clock, sample_size(4 * len(features.to_steps)))
    values = steps.middle(*features.tables(steps, 2, equations.size))
    middle, bins = values.to(widest_float(values.device)), steps.bins.cpu().numpy()
    slopes = torch.stack([slope.sum(1) for slope in _slopes(equations, steps, values)], -1)
    gram = np.zeros_like(equations.regression.gram)
    targets = np.zeros((1, *gram.shape[:2], slopes.shape[-1]))
    gram[bins], targets[0, bins] = to_host(middle.mT @ middle), -to_host(slopes)
    gram, ridge = equations.padded(gram), np.tile(equations.ridge, (clock.bins, 1))
    regression = replace(equations.regression, gram=gram, targets=targets, ridge=ridge)
    return regression.solve(equations.edges)


def _slopes(equations: TimedEquations, steps: TimedSteps, values: Tensor) -> Iterator[Tensor]:
    """Yield the table of ∂φ/∂u along each axis, for the features whose ``values`` φ̄ are given."""
    features, length = equations.features, _NUDGE / equations.step_size
    wide = steps.x.to(widest_float(steps.x.device))
    for nudge in wide.new_tensor(length * np.linalg.pinv(to_host(features.to_steps)).T):
        nudged = steps.middle(*features.tables(steps, 2, equations.size, wide + nudge))
        yield nudged.sub_(values).div_(length)
