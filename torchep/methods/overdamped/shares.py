"""Each coordinate's part of a field's current.

With the local mean velocity ν and the force F = D⁻¹ν, coordinate i has the share σ_i = ⟨F_i ν_i⟩.
For a field d that is close to F, three moments at zero lag each come close to it:

    a_i = ⟨d_i ∘ dx_i⟩,    b_i = ⟨(D d)_i ∘ (D⁻¹ dx)_i⟩,    q_i = ⟨d_i (D d)_i⟩.

A field's error δ, such as a camera or coarse sampling leaves, changes the rate only by its square,
but changes a_i in proportion. In a_i + b_i − q_i = σ_i − ⟨δ_i (D δ)_i⟩ only the square is left. So
the share is a_i on held-out blocks, plus b_i − q_i on the training blocks. That correction vanishes
for an exact fit, however noisy its weights, and adds up to zero over the coordinates.

A block's part in each is that of ``stats.delta``. Autograd would need a pass for every coordinate,
so here the training means are nudged towards each block's, and all are evaluated at once.
"""

from copy import copy
from typing import Any

import numpy as np
import torch

from torchep.data.blocks import Blocks
from torchep.devices import to_host
from torchep.methods.overdamped.fitting import TrackModel
from torchep.methods.overdamped.linear_model import fit_linear_model
from torchep.methods.shares import Parts
from torchep.stats.delta import Sums

# Where the noise depends on position there is no correction, and a share may be off by so much of
# the rate. ``python -m benchmarks.accuracy.shares`` tests that.
_UNCORRECTED = 0.05
# The step of a finite difference in float64, which sets no result.
_NUDGE = 1e-6


def coordinate_parts(model: TrackModel, blocks: Blocks, sums: Sums) -> Parts | str:
    """Split the entropy of held-out ``blocks`` with these ``field_sums``, or say why not."""
    gauge, scale = model.gauge, model.gauge.calibration.scale
    if model.plain:
        gauge, scale = model.plain(model.field, blocks), 1.0
        sums = gauge.moments.sums
    steps, norm, (mean_lags, lags) = sums["steps"], gauge.norm, gauge.calibration.lags
    nudge, nudged = _NUDGE / max(steps.max(), 1), copy(gauge.moments)
    means: Any = {}
    for name in ("gram", "areas", "squares", "flows", "overlaps"):
        mean = to_host(nudged.means[name])
        moved = mean + nudge * (sums[name] - np.multiply.outer(steps, mean))
        means[name] = torch.from_numpy(np.concatenate([mean[None], moved])).movedim(0, -3)
    nudged.means, nudged.model = means, nudged.model and fit_linear_model(means, norm.scales)
    flows, diffusion = scale * nudged.flows(mean_lags).numpy(), nudged.noise(lags).numpy() / 2
    if np.linalg.eigvalsh(diffusion[0])[0] <= 0 or (gauge.moments.model and not nudged.model):
        return (
            "the diffusion along some direction is not resolved: record faster, or with less noise"
        )
    misfit = np.linalg.solve(diffusion, flows.mT) - scale**2 * nudged.overlap_at_zero().numpy()
    # These are a and b − q. The entries of ⟨g uᵀ⟩ become the means of d_i Δx_i.
    both = (norm.host.to_steps.T @ np.stack([flows, misfit @ diffusion]) * norm.from_steps).sum(-1)
    usual = steps[:, None] * both[:, :1]
    entropy, fitted = usual + (both[:, 1:] - both[:, :1]) / nudge
    if model.variation or gauge.local:
        return Parts(entropy, entropy + fitted, _UNCORRECTED)
    return Parts(entropy + usual[1], entropy + fitted)
