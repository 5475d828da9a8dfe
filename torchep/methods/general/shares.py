"""Each channel's part of the linear model's entropy.

Let e be what the past does not predict of a step, with the covariance Σ. Its log-likelihood is
−½ Σ_i e_i (Σ⁻¹e)_i plus a constant, and channel i is given term i, in both directions of time. For
finely sampled diffusion that is the share ⟨F_i ν_i⟩ of ``overdamped.shares``.

In the notation of ``series.linear``, the entropy is the trace of (W̃ Δ W̃ᵀ − W Δ Wᵀ) / 4, with
Δ = G − G̃. Moving G by δG moves W by −W δG P, where P inverts the past's part of G, and moves the
whitened Σ by W δG Wᵀ. That gives a block's effect on the other folds' models.
"""

import numpy as np

from torchep.data.sample import Sample
from torchep.data.scales import lift_of
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.methods.shares import Parts
from torchep.series.linear import LinearFit


def channel_parts(
    fit: LinearFit, data: Trajectories, sums: np.ndarray, matrix: np.ndarray
) -> Parts:
    """Split the entropy of blocks of ``data``, whose ``grams`` are ``sums`` and ``matrix``."""
    past, whitening, matrix = fit.model.past, fit.inverse_factors, matrix[fit.entries]
    size, directions = past.size(), to_host(past.directions)
    filters, of_past = whitening[:, size:], whitening[:, :size]
    if past.rank == data.dimensions:
        lift = np.linalg.inv(directions.T)
    else:
        angles = np.flatnonzero(to_host(past.phases).any(1)).tolist()
        lift = lift_of(directions, past.straight, Sample(data).frames([0])[0], angles)
    covectors = directions @ filters[..., size:].mT
    vectors = lift @ np.linalg.inv(filters[..., size:])

    def split(products: np.ndarray) -> np.ndarray:
        """Turn (blocks, 2, rank, rank) products of whitened residuals into (blocks, dim) parts."""
        return (covectors @ products * vectors).sum((1, 3)) / (4 * fit.excess)

    rows, odd = filters @ matrix, fit.gram[::-1] - fit.gram
    own, reverse = rows @ sums, rows @ sums[:, ::-1]
    entropy, fitted = split((reverse - own) @ rows.mT), filters @ odd @ filters.mT
    turn = own @ (matrix.T @ (of_past.mT @ (of_past @ (odd @ filters.mT))))
    spread = own @ rows.mT - sums[:, :, :1, :1] * np.eye(past.rank)
    return Parts(entropy, entropy - split(turn + turn.mT + spread @ fitted))
