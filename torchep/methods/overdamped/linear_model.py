"""The linear Gaussian process that matches the data's covariances at lags 1 and 2.

Let C_k = ⟨p(t + k) p(t)ᵀ⟩ be the (rank, rank) covariance of positions k frames apart. For linear
drift, C_k = Kᵏ C₀. White noise touches only the measured C₀, so with K = C₂ C₁⁻¹

    C₀ = K⁻¹ C₁,    dC/dk at zero lag = log(K) C₀ = circulation − diffusion / 2,

where, for a step u, the circulation ⟨u pᵀ⟩ is antisymmetric and the diffusion ⟨u uᵀ⟩ is symmetric.

In the model every moment is known at every lag, zero included. So only the data's departure from
the model has to be extrapolated, and for a linear system that is nothing, however coarse the
sampling. Everything is in torch, so that ``stats.delta`` can find each block's share.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchep.data.scales import LEAST_MEMORY, Scales
from torchep.methods.diffusion.extrapolation import weighted, zero_lag_weights
from torchep.stats.delta import Means

# A mode that turns by more than this many radians in a frame is close to being aliased.
_MOST_TURN = 2.0
# log(1 + E) = ∫₀¹ E (1 + tE)⁻¹ dt. This rule is right to 1% at those limits, and to rounding
# wherever a mode keeps half of its memory and turns by under a radian.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


@dataclass(frozen=True)
class LinearModel:
    """All values end in (rank, rank).

    Attributes:
        spread: the measured covariance of positions, noise included.
        covariances: C_k for k = 0, ..., lags.
        derivative: dC/dk at zero lag.
    """

    spread: Tensor
    covariances: Tensor
    derivative: Tensor


def step_covariances(motion: Means) -> Tensor:
    """Return the (lags, rank, rank) covariances of displacements about their mean."""
    shifts = motion["areas"][..., :1]
    return motion["squares"] - shifts * shifts.mT


def fit_linear_model(motion: Means, scales: Scales) -> LinearModel | None:
    """Fit the model to the means of ``Frames.motion``, or return None if no such process fits.

    Several sets of means may be stacked on the axis before each matrix.
    """
    steps = step_covariances(motion)
    if scales.angles or len(steps) < 2:
        return None
    centre = motion["gram"][..., :1, 1:]
    spread = motion["gram"][..., 1:, 1:] - centre.mT * centre
    areas = motion["areas"][:2, ..., 1:] - motion["areas"][:2, ..., :1] * centre
    # These are C_k less the spread. Their difference keeps its digits where the spread is huge.
    changes = odd(areas) - steps[:2] / 2
    first = spread + changes[0]
    try:
        excess = torch.linalg.solve(first, changes[1] - changes[0], left=False)
        memory = 1 + np.linalg.eigvals(excess.detach().numpy())
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError):  # type: ignore[attr-defined]
        return None
    if np.abs(memory).min() < LEAST_MEMORY or np.abs(np.angle(memory)).max() > _MOST_TURN:
        return None
    one = torch.from_numpy(np.eye(first.shape[-1]))
    covariances = [torch.linalg.solve(one + excess, first), first]
    while len(covariances) <= len(steps):
        covariances.append(covariances[-1] + excess @ covariances[-1])
    along = one + torch.from_numpy((_NODES + 1) / 2).view(-1, *[1] * excess.ndim) * excess
    terms = torch.linalg.solve(along, (excess @ covariances[0]).expand_as(along))
    return LinearModel(spread, torch.stack(covariances), weighted(_WEIGHTS / 2, terms))


def diffusion(
    motion: Means, model: LinearModel | None, lags: int, decay: float = 0.0, exposure: float = 0.0
) -> Tensor:
    """Return 2D, the (rank, rank) growth per frame of a step's covariance at zero lag.

    One lag gives the plain covariance of a step, with whatever the camera did to it.
    """
    steps = step_covariances(motion)[:lags]
    weights = zero_lag_weights(lags, 1, decay, exposure, offset=True)
    if model is None or lags == 1:
        return weighted(weights, steps)
    expected = 2 * (model.spread - even(model.covariances[1 : lags + 1]))
    return weighted(weights, steps - expected) - 2 * even(model.derivative)


def even(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def odd(matrix: Tensor) -> Tensor:
    return (matrix - matrix.mT) / 2
