"""Drawing the rate back on the image.

The field on the pixels is d = W f(z), and to first order a step of the pixels is P dz, where W
holds the coordinates' weights and P their patterns. With M = ⟨f ∘ dzᵀ⟩, pixel i carries the current

    (W M Pᵀ)ᵢᵢ,

and these add up to tr M, because Wᵀ P = 1. The general method has no field, so the best linear one
stands in for it.
"""

import numpy as np
import torch

from torchep.data.trajectories import CHUNK_VALUES, Trajectories, frame_numbers
from torchep.devices import to_host
from torchep.fields import Field
from torchep.fields.projected import ProjectedField


@torch.no_grad()
def shares_of_pixels(field: ProjectedField, hidden: Trajectories) -> np.ndarray:
    """Return each pixel's share of the current on the ``hidden`` coordinates, over all channels."""
    inner, sums = field.inner if isinstance(field.inner, Field) else None, []
    width = inner.width if inner else hidden.dimensions
    for chunk in hidden.chunks(max(CHUNK_VALUES // width, 1)):
        before, after = chunk.pairs()
        f, steps = (before + after) / 2, after - before
        if inner is not None:
            times = (frame_numbers(hidden, chunk)[chunk.remaining > 0] + 0.5) * hidden.time_step
            f = inner.at_times(f, torch.from_numpy(times))
        sums.append(to_host(torch.stack([f.T @ steps, steps.T @ steps])))
    currents, squares = np.sum(sums, 0)
    if inner is None:
        # The z are white, so the linear force is ⟨dz dzᵀ⟩⁻¹ Aᵀ z for the areas A that they sweep.
        areas = (currents - currents.T) / 2
        currents = np.linalg.pinv(squares) @ areas.T @ areas
    if not np.trace(currents):
        currents = np.eye(len(currents))
    shares = (to_host(field.weights) @ currents * to_host(field.patterns)).sum(1)
    return shares.reshape(field.mean.shape).sum(0) / shares.sum()
