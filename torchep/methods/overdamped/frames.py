"""Averaged frames, in the units in which a fit works.

A position x becomes z, the ``Coordinates`` of unit spread. A step Δx becomes u = Δx @ to_stepsᵀ,
which has about unit variance in every direction. A field d becomes g, with g · u = d · Δx.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchep.data.batches import Batch
from torchep.data.blocks import Blocks
from torchep.data.moments import motion_moments
from torchep.data.scales import Scales, lift_of, measure_scales
from torchep.devices import all_to_host, to_host
from torchep.fields import Coordinates
from torchep.methods.diffusion.extrapolation import LAGS
from torchep.stats.delta import Sums

# An affine function is read off at so many positions for each coordinate, to average its rounding.
_PROBES = 16


class HostMaps(NamedTuple):
    """A fold's ``origin`` and ``whitening`` of positions, and its ``to_steps``, on the host."""

    origin: np.ndarray
    whitening: np.ndarray
    to_steps: np.ndarray


@dataclass(frozen=True)
class Normalisation:
    """One fold's normalisation, for means of ``stride`` frames that are ``dt`` apart.

    Attributes:
        lags: how many lags the training tracks can afford.
    """

    scales: Scales
    coordinates: Coordinates
    dt: float
    stride: int
    lags: int

    @property
    def duration(self) -> float:
        """The time from one averaged frame to the next."""
        return self.stride * self.dt

    @property
    def step_size(self) -> float:
        """The typical length of a step in z."""
        return float(np.sqrt(2 * self.scales.rate * self.duration))

    @cached_property
    def to_steps(self) -> Tensor:
        """The (rank, dim) matrix that turns Δx into u."""
        return self.coordinates.output.detach() / self.step_size

    @cached_property
    def host(self) -> HostMaps:
        maps = self.coordinates.origin, self.coordinates.whitening, self.to_steps
        return HostMaps(*all_to_host(maps))

    @cached_property
    def probes(self) -> tuple[Tensor, np.ndarray]:
        """Some (n, dim) positions, and the matrix that regresses values there on q = [1, p]."""
        positions, origin = self.scales.positions, self.coordinates.origin
        x = positions[:: max(len(positions) // (_PROBES * max(len(self.to_steps), 8)), 1)]
        q = np.column_stack([np.ones(len(x)), (x - self.host.origin) @ self.host.to_steps.T])
        return origin.new_tensor(x), np.linalg.solve(q.T @ q, q.T)

    @cached_property
    def from_steps(self) -> np.ndarray:
        """The (dim, rank) matrix that turns u back into Δx, for redundant coordinates too."""
        scales = self.scales
        lift = lift_of(scales.directions, scales.straight, scales.positions, scales.angles)
        return lift @ np.linalg.inv(self.host.to_steps @ lift)

    @cached_property
    def position_to_steps(self) -> np.ndarray:
        """The (rank, rank) matrix that turns z into the units of u. It needs data with no angle."""
        return np.linalg.inv(self.host.whitening.T @ self.from_steps)

    @cached_property
    def to_values(self) -> Tensor:
        """The (rank, dim) matrix that turns d into g."""
        return self.to_steps.new_tensor(self.from_steps.T.copy())


class StepBatch:
    """A batch of frames. All values are float32, with the shape (rows, components, frames)."""

    def __init__(self, batch: Batch, norm: Normalisation) -> None:
        self.batch, self.norm = batch, norm
        self._moves: dict[int, Tensor] = {}

    @cached_property
    def z(self) -> Tensor:
        return self.norm.coordinates(self.batch.x.mT).float().mT

    def moves(self, lag: int) -> Tensor:
        """Return the displacements u over ``lag`` frames."""
        if lag not in self._moves:
            if lag == 1:
                # The difference comes first, while the positions have their own precision.
                self._moves[1] = (self.norm.to_steps @ self.batch.x.diff(dim=-1)).float()
            else:
                self._moves[lag] = self.moves(lag - 1)[..., :-1] + self.moves(1)[..., lag - 1 :]
        return self._moves[lag]

    def weights(self, lag: int) -> Tensor:
        """Return the (rows, 1, frames - lag) weights of those displacements. At lag 1, 0 or 1."""
        return self.batch.weights(lag, self.norm.lags)

    def field(self, field: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the values g of ``field`` at every frame."""
        d = field(self.batch.x.mT).mT
        return (self.norm.to_values.to(d.dtype) @ d).float()


@dataclass(frozen=True)
class Frames:
    """Some ``blocks``, seen in the normalisation ``norm`` of a fold."""

    blocks: Blocks
    norm: Normalisation

    @classmethod
    def of(cls, blocks: Blocks, scales: Scales, coordinates: Coordinates, stride: int) -> "Frames":
        """Return training frames, whose tracks decide the number of lags."""
        lags = blocks.longest_lag(stride, LAGS)
        return cls(blocks, Normalisation(scales, coordinates, blocks.data.time_step, stride, lags))

    @classmethod
    def fitted(cls, training: Blocks, components: int | None = None) -> "Frames":
        """Normalise and average the ``training`` blocks, by their own scales."""
        scales = measure_scales(training.data, components)
        coordinates = Coordinates.fitted(scales, training.data)
        return cls.of(training, scales, coordinates, scales.averaging.stride)

    def sums(
        self, measure: Callable[[StepBatch], dict[str, Tensor]], width: int = 0, every: int = 1
    ) -> Sums:
        """Sum what ``measure`` gives for each row, and the number of "steps", block by block.

        ``width`` and ``every`` are those of ``Blocks.sums``.
        """

        def counted(batch: Batch) -> dict[str, Tensor]:
            steps = StepBatch(batch, self.norm)
            return {"steps": steps.weights(1).sum((1, 2)), **measure(steps)}

        return self.blocks.sums(counted, self.norm.stride, width, every)

    @cached_property
    def motion(self) -> Sums:
        """The ``motion_moments`` in the units of u. For angles, only those of steps mean much."""
        norm, (origin, _, to_steps) = self.norm, self.norm.host
        spread = norm.scales.spread
        return motion_moments(self.blocks, norm.stride, norm.lags, origin, to_steps, spread)

    @torch.no_grad()
    def affine(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        """Return the (n, 1 + rank) matrix A for which an affine ``function`` of position is A q.

        All of its sums then follow from ``motion``, with no pass over the data.
        """
        x, regression = self.norm.probes
        return (regression @ to_host(function(x))).T

    @cached_property
    def affine_currents(self) -> np.ndarray:
        """The (blocks, lags, 1 + rank, rank) currents of each entry of q along each axis."""
        # The trapezoid rule takes q half of a displacement on from its start.
        currents = self.motion["areas"].mT.copy()
        currents[:, :, 1:] += self.motion["squares"] / 2
        return currents
