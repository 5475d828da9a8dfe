"""Scoring a model of a series by its entropy h, whether it was fitted here or given."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.scales import measure_scales
from torchep.devices import piece_size
from torchep.diagnostics.evidence import Evidence
from torchep.diagnostics.motion import Motion
from torchep.fields.autoregression import Autoregression
from torchep.methods.method import CrossFit, Extras
from torchep.results import Curve, Curves
from torchep.series.windows import window_sums
from torchep.stats.delta import Sums
from torchep.stats.interval import Scores
from torchep.stats.tolerances import TINY

_WINDOWS = 2**11


def noise(mean: float, square: float) -> float:
    """Return the part of ⟨h²⟩ that the past does not predict.

    The predicted part is a quadratic form, whose mean square is 2⟨h⟩² for a rotation in a plane.
    """
    return max(square - 2 * mean**2, (square - mean**2) / 2, TINY)


def noise_ratio(series: Autoregression) -> float:
    """Return the mean of h over its noise on the model's own data. It is of order one."""
    mean, square = series.moments.tolist()
    return mean / noise(mean, square) if mean > 0 and square > 0 else 1.0


def scores_of(series: Autoregression, sums: np.ndarray, scale: float, dt: float) -> Scores:
    count, total, squares = sums.T
    mean, square = sums.sum(0)[1:] / max(count.sum(), 1)
    spread = scale**2 * noise_ratio(series) * noise(mean, square) * squares / max(square, TINY)
    return Scores(count * dt, scale * total, spread)


def powers(series: Autoregression, v: Tensor) -> Tensor:
    # A network's hidden values should stay in the processor's cache.
    size = piece_size(v.device, _WINDOWS if series.network else v.shape[-1] + 1)
    h = torch.cat([series.entropy(part) for part in v.split(size, -1)])
    return torch.stack([h.new_tensor(len(h)), h.sum(), h @ h])


def power_sums(blocks: Blocks, series: Autoregression) -> Sums:
    """Return the (blocks, 3) "powers": each block's number of windows, Σ h and Σ h²."""
    return {"powers": window_sums(blocks, series.past, lambda v: powers(series, v))}


def series_facts(fit: CrossFit, memory: float, components: int | None = None) -> dict[str, Any]:
    """Return what ``MotionEvidence`` holds of a series that stays correlated for ``memory``."""
    data = fit.blocks.data
    # Smooth motion hardly moves in a few frames, which would pass for a very slow relaxation.
    scales = replace(measure_scales(data, components), relaxation_time=memory)
    motion = Motion(data, scales)
    return fit.facts() | {"memory": memory, "data": data, "scales": scales, "motion": motion}


def series_extras(fit: CrossFit, evidence: Evidence, series: Autoregression) -> Extras:
    """A series with memory may always hide something, so its rate is never more than a bound."""
    curves = Curves(accumulated=Curve(*fit.held_out.accumulated()))
    odd = {"witness": "with odd coordinates, pairs of frames give no bound"}
    return Extras(
        evidence=evidence,
        saved=series,
        settings=series.settings(),
        curves=curves,
        reasons=odd if series.past.parity else {},
        partial=True,
    )
