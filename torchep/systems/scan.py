"""x[n] = M x[n-1] + L z[n] for a whole trajectory at once, by a blocked scan.

Within a block of B steps, the positions are one matrix product of the block's noise plus one of
its starting point. The blocks' ends obey a recurrence of the same kind with M^B, which the next
level solves. Every power of M is formed in float64 and rounded once, so float32 errors do not
build up along the trajectory, however close M is to the identity.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.systems.base import Run

# Values in a block. The cost of a value grows with this, and the number of levels falls.
_WIDTH = 32


class Scan:
    """Solves a linear recurrence for a block of frames at a time.

    A further ``Scan`` joins the blocks. ``spread`` is each coordinate's typical size, which tells
    what is negligible.
    """

    def __init__(self, step: np.ndarray, noise: np.ndarray, spread: np.ndarray, run: Run) -> None:
        dim = len(step)
        self.block, self.spread, self.run = max(2, _WIDTH // dim), spread, run
        powers = [np.eye(dim)]
        for _ in range(self.block):
            power = step @ powers[-1]
            # Decayed entries would otherwise reach the slow subnormal range.
            powers.append(np.where(abs(power) * spread > 1e-18 * spread[:, None], power, 0))
        responses = np.concatenate([(power @ noise).T for power in powers[:-1]], 1)
        width = self.block * dim
        rows = [np.pad(responses, ((0, 0), (i, 0)))[:, :width] for i in range(0, width, dim)]
        self.from_noise = run.tensor(np.concatenate(rows))
        self.from_start = run.tensor(np.concatenate([power.T for power in powers[1:]], 1))
        self.block_step = powers[-1]
        self.coarser: Scan | None = None

    def __call__(self, z: Tensor, start: Tensor) -> Tensor:
        """Return the positions under (tracks, frames, dim) noise, from a (tracks, dim) start."""
        tracks, frames, dim = z.shape
        if missing := -frames % self.block:
            z = pad(z, (0, 0, 0, missing))
        x = z.reshape(-1, self.block * dim) @ self.from_noise
        if frames > self.block:
            if self.coarser is None:
                self.coarser = Scan(self.block_step, np.eye(dim), self.spread, self.run)
            ends = self.coarser(x.view(tracks, -1, self.block * dim)[:, :-1, -dim:], start)
            start = torch.cat([start[:, None], ends], 1).view(-1, dim)
        return x.addmm_(start, self.from_start).view(tracks, -1, dim)[:, :frames]
