"""The linear model's share of the rate by frequency.

A Gaussian series with the spectral matrix C(ω) has the divergence rate

    (⟨tr ε C(−ω)⁻¹ ε C(ω)⟩ − n) / 2dt,

averaged over ω from 0 to π, where ε holds the parities. With W(ω) the forward filter's response,
C⁻¹ = W†W, so the trace is the squared norm of W(−ω) ε W(ω)⁻¹.
"""

import numpy as np
import torch

from torchep.devices import to_host
from torchep.fields.autoregression import Autoregression
from torchep.fields.past import Past
from torchep.results import Curve

_POINTS = 400


def rate_by_frequency(model: Autoregression, dt: float, slowest: float) -> Curve:
    """Return the rate per unit of frequency, in cycles per time unit, of a linear ``model``.

    The curve begins well below the motion that takes ``slowest`` frames. An angle's steady
    turning, whatever depends on the angle itself, and an odd coordinate's mean have no part in it.
    """
    past, filters = model.past, to_host(model.filters[0])
    rank, first = past.rank, past.size(1)
    # Each entry of v is a sum over the window's frames. Unit impulses read off the weights.
    one = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    impulse = one.new_zeros(2 * past.reach + 1, 1)
    impulse[past.reach] = 1
    weights = Past(0 * one[0], one, one[:, :0], 1, past.boxes)(impulse)[0, 1:].numpy()
    level = np.pad(filters[:, first - past.straight : first], ((0, 0), (0, rank - past.straight)))
    matrices = np.hstack([level, filters[:, first:]]).reshape(rank, -1, rank)

    omega = np.geomspace(0.03 / np.clip(slowest, past.reach, 1e6), np.pi, _POINTS)
    phases = np.exp(-1j * np.outer(np.arange(past.reach + 1), omega))
    response = np.einsum("ikj,kw->wij", matrices, weights @ phases)
    directions = to_host(past.directions).T
    flip = directions * (past.parity or 1) @ np.linalg.pinv(directions)
    turn = response.conj() @ flip @ np.linalg.inv(response)
    return Curve(omega / (2 * np.pi * dt), np.maximum(np.square(abs(turn)).sum((1, 2)) - rank, 0))
