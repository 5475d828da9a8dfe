"""Subtracting the part of a grid that never changes.

Such a pattern carries no current, but would swell the variance of every one. The means of two
halves of the frames share the pattern and not their fluctuations, which tells the two apart.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchep.data.blocks import Blocks
from torchep.data.layouts import Grid
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host, widest_float
from torchep.stats.tolerances import TINY

# A static pattern is subtracted if it is most of what the sites' means differ by, and costs this
# share of the variance, which is about what it would cost the rate.
_MOSTLY_STATIC, _LEAST_PATTERN = 0.75, 0.01


def without_pattern(movie: Grid, training: Blocks) -> Grid:
    """Return the ``movie`` less the pattern of its ``training`` blocks, or itself if none shows."""
    data = training.data
    assert isinstance(data, Grid)
    origin, means, variance = data.by_unit(data.spread_frames(1)[0][None]).mean(2), [], 0.0
    for half in training.parts(2):
        assert isinstance(half.data, Grid)
        total: Tensor | float = 0.0
        for x in half.data.whole_frames():
            values = data.by_unit(x) - origin[..., None]
            total = total + values.sum(1).to(widest_float(data.device))
            variance += to_host(values.var(2, correction=0).sum(1)) / data.lengths.sum()
        mean = to_host(torch.as_tensor(total)) / half.data.lengths.sum()
        means.append(mean - mean.mean(1, keepdims=True))
    pattern, shared = (means[0] + means[1]) / 2, (means[0] * means[1]).mean(1)
    share = shared / np.maximum(np.square(pattern).mean(1), TINY)
    clear = (share > _MOSTLY_STATIC) & (shared > _LEAST_PATTERN * variance)
    static = origin.new_tensor(pattern * (share * clear)[:, None]).flatten()
    return replace(movie, frames=Without(movie, static)) if clear.any() else movie


@dataclass(frozen=True)
class Without:
    """The rows of ``data``, less a ``pattern``."""

    data: Trajectories
    pattern: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.frames.shape

    def __getitem__(self, rows: slice) -> Tensor:
        return self.data._rows(rows.start, rows.stop) - self.pattern
