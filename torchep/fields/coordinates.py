"""The normalisation inside a field, which frees its weights from the data's units.

    z = [(x - origin) @ whitening, r cos θ, r sin θ],   θ = (x - origin) @ phases
    d(x) = f(z) @ output

so that the current d·Δx is f(z)·u, where u = Δx @ outputᵀ has the same variance in every direction.
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.columns import joined, times
from torchep.data.scales import Scales
from torchep.data.trajectories import Trajectories
from torchep.devices import all_to_device
from torchep.errors import InputError
from torchep.stats.linear_algebra import inverse_root


class Coordinates(nn.Module):
    """Shapes: origin (dim,), whitening (dim, s), phases (dim, a), radii (a,), output (s+a, dim)."""

    def __init__(
        self, origin: Tensor, whitening: Tensor, phases: Tensor, radii: Tensor, output: Tensor
    ) -> None:
        super().__init__()
        self.origin, self.whitening = nn.Buffer(origin), nn.Buffer(whitening)
        self.phases, self.radii = nn.Buffer(phases), nn.Buffer(radii)
        self.output: Tensor = nn.Buffer(output)

    @classmethod
    def fitted(cls, scales: Scales, data: Trajectories) -> "Coordinates":
        """Scale z to unit spread, and u so that |f| = 1 dissipates k_B per relaxation time."""
        angles, straight = scales.angles, scales.straight
        wavenumbers = np.array([2 * np.pi / (data.period[i] or 1) for i in angles])
        phases = np.eye(data.dimensions)[:, angles] * wavenumbers
        origin = scales.positions.mean(0)
        origin[angles] = np.angle(np.exp(1j * scales.positions @ phases).mean(0)) / wavenumbers
        radii = scales.directions[:, straight:].sum(0) / wavenumbers
        output = inverse_root(scales.step_covariance / (2 * scales.rate)) @ scales.directions.T
        parts = (origin, scales.directions[:, :straight], phases, radii, output)
        return cls(*all_to_device(parts, data.device, data.dtype))

    @property
    def inputs(self) -> int:
        """The length of z."""
        return self.whitening.shape[1] + 2 * self.phases.shape[1]

    @property
    def outputs(self) -> int:
        """The length of f and u."""
        return self.output.shape[0]

    def centred(self, x: Tensor) -> Tensor:
        """Return x - origin, which is the one step that needs the positions' own precision."""
        if x.shape[-1:] != self.origin.shape:
            raise InputError(
                f"This field takes {len(self.origin)} coordinates on the last axis, but the data "
                f"has shape {tuple(x.shape)}. Pass the columns that it was trained on."
            )
        return (x - self.origin).to(self.origin.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """(..., dim) positions -> (..., inputs) z."""
        centred = self.centred(x)
        z = times(centred, self.whitening)
        if self.phases.shape[1] == 0:
            return z
        angle = times(centred, self.phases)
        return joined([z, self.radii * angle.cos(), self.radii * angle.sin()])

    def mirrored(self, z: Tensor) -> Tensor:
        """z at the position reflected through the origin."""
        straight, angles = self.whitening.shape[1], self.phases.shape[1]
        position, cosine, sine = z.split([straight, angles, angles], -1)
        return torch.cat([-position, cosine, -sine], -1)

    def covector(self, f: Tensor, like: Tensor) -> Tensor:
        """(..., outputs) f -> (..., dim) d, in the precision of the positions ``like``."""
        d = times(f.to(self.output.dtype), self.output)
        return d.to(like.dtype) if like.is_floating_point() else d
