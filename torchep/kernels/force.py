"""The thermodynamic force from Epanechnikov regression of the mean velocity.

v(x) = Σ K(x - x_i) Δx_i / (dt Σ K(x - x_i)),    F(x) = D⁻¹ v(x),    D = Cov(Δx) / 2dt
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.trajectories import Chunk, Trajectories
from torchep.devices import all_to_device, piece_size, to_host
from torchep.errors import InputError
from torchep.kernels.direct import DirectSum
from torchep.kernels.grid import Box, GridSum
from torchep.kernels.hybrid import HybridSum
from torchep.modules import PreciseModule

MOST_DIMENSIONS = 5
# Few enough rows that a batch's intermediate values stay in the processor's cache.
ROWS = 2**14
# Cells per bandwidth. With ample, a grid can afford a margin round the data.
AMPLE_RESOLUTION, MOST_RESOLUTION = 4.0, 16.0
# Pairs summed directly in the time that filtering takes for one node, channel and axis.
_PAIRS_PER_VALUE = 8
# Well above the rounding of float32 positions, relative to the mean square step.
_LEAST_NOISE = 1e-5

Sums = GridSum | DirectSum | HybridSum
Steps = Iterable[tuple[Tensor, Tensor]]


class Bandwidths(nn.Module):
    """Rescales positions so that the kernel has unit width.

    They become z = (x - origin) @ projection, with angles wrapped about zero.
    """

    def __init__(
        self,
        origin: np.ndarray,
        projection: np.ndarray,
        circumference: np.ndarray,
        data: Trajectories,
    ) -> None:
        super().__init__()
        self.circumference = circumference
        tensors = all_to_device((origin, projection), data.device, data.dtype)
        self.origin, self.projection = map(nn.Buffer, tensors)

    def forward(self, x: Tensor) -> Tensor:
        """Map (n, dim) positions to (rank, n) rescaled ones."""
        z = self.displacement(x - self.origin)
        for axis in np.flatnonzero(np.isfinite(self.circumference)):
            turn = self.circumference[axis]
            z[axis] = (z[axis] + turn / 2) % turn - turn / 2
        return z

    def displacement(self, step: Tensor) -> Tensor:
        return (self.projection.T @ step.T.to(self.projection.dtype)).float()


class KernelForce(PreciseModule):
    """A field: (..., dim) positions -> (..., dim) force, which is zero far from all the data.

    It is fitted to batches of positions and their ``steps``. The empty ``sums`` get 1 and the step
    Δz at each position, and the ratio of their kernel sums is the local mean step. ``mobility``
    turns that into the force. ``prior`` is the weight of imagined steps of zero length everywhere.
    """

    def __init__(
        self, steps: Steps, bandwidths: Bandwidths, sums: Sums, mobility: np.ndarray, prior: float
    ) -> None:
        super().__init__()
        self.bandwidths, self.sums, self.prior = bandwidths, sums, prior
        self.mobility = nn.Buffer(bandwidths.projection.new_tensor(mobility))
        for position, step in steps:
            moves = bandwidths.displacement(step)
            sums.add(bandwidths(position), torch.cat([torch.ones_like(moves[:1]), moves]))
        sums.finish()

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.bandwidths.origin.shape:
            raise InputError(
                f"This field takes {len(self.bandwidths.origin)} coordinates on the last axis, but "
                f"the data has shape {tuple(x.shape)}. Pass the columns that it was fitted to."
            )
        z = self.bandwidths(x.reshape(-1, x.shape[-1]))
        sums = self.sums(z)
        mean = sums[1:] / (sums[0] + self.prior).clamp_min(1e-30)
        # The sums read a missing position as zero; the product makes the result missing again.
        result = ((mean + 0 * z).T.to(self.mobility.dtype) @ self.mobility).reshape(x.shape)
        return result.to(x.dtype) if x.is_floating_point() else result


def check_dimensions(rank: int, remedy: str) -> None:
    if rank > MOST_DIMENSIONS:
        raise InputError(
            f"Kernel regression takes at most {MOST_DIMENSIONS} independent coordinates, and the "
            f"data has {rank}: in more, a trajectory so seldom comes back near a point that the "
            f"result reflects the bandwidth and not the system. {remedy}"
        )


def midpoint_steps(data: Trajectories, stride: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of the midpoint and displacement of every step between means of ``stride`` frames."""
    rows = piece_size(data.device, ROWS * MOST_DIMENSIONS) // MOST_DIMENSIONS
    for chunk in data.chunks(stride=stride):
        earlier, later = chunk.pairs()
        for before, after in zip(earlier.split(rows), later.split(rows), strict=True):
            step = after - before
            yield torch.add(before, step, alpha=0.5), step


def empty_sums(
    box: Box, nodes: int, least: float, most: float, data: Trajectories, nearest: bool = False
) -> Sums:
    """Return the fastest structure for kernel sums over ``box``, with no data in it yet.

    A grid may have up to ``nodes`` nodes, and from ``least`` to ``most`` cells in a bandwidth.
    """
    resolution = min(box.resolution(nodes), most)
    if direct_is_faster(data.steps, box.shape(resolution)):
        return DirectSum(box.circumference)
    if resolution < least:
        return HybridSum(box, nodes, least, data.device)
    return GridSum(box, resolution, len(box.low) + 1, data.device, nearest)


def direct_is_faster(steps: int, shape: tuple[int, ...]) -> bool:
    rank = len(shape)
    return steps**2 <= _PAIRS_PER_VALUE * math.prod(shape) * (rank + 1) * rank


def step_precision(chunks: Iterable[Chunk], projection: np.ndarray) -> np.ndarray:
    """Return (D dt)⁻¹ along the columns of ``projection``, from the single steps of ``chunks``."""
    moments = np.zeros((projection.shape[1] + 1,) * 2)
    for chunk in chunks:
        before, after = chunk.on_host().pairs()
        values = np.column_stack([np.ones(len(before)), to_host(after - before) @ projection])
        moments += values.T @ values
    mean, square = moments[0, 1:] / moments[0, 0], moments[1:, 1:] / moments[0, 0]
    covariance = square - np.outer(mean, mean)
    size = np.sqrt(np.maximum(np.diag(square), 1e-300))
    if not np.linalg.eigvalsh(covariance / np.outer(size, size))[0] > _LEAST_NOISE:
        raise InputError(
            "A coordinate, or a combination of coordinates, moves without noise, so the diffusion "
            "matrix has no inverse. Leave out columns that are constant, imposed or repeated."
        )
    return np.linalg.inv(covariance / 2)
