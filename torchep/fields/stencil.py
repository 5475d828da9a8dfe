"""The local, translation-invariant field of a grid: a convolution, and functions of each site.

With z the normalised channels, a site's features are

    local        functions of its own z, up to a degree;
    neighbours   z(site + offset) − z(site), for the offsets up to a reach along each axis;
    products     those of z, its gradient and its Laplacian, as in advection or growth.

An open edge repeats its last site. With a network on these features, the field is a convolutional
network whose first layer has the size of the stencil.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor

from torchep.data.layouts import Arranged, Grid
from torchep.errors import InputError
from torchep.fields.base import Arguments, Stored
from torchep.fields.units import (
    Chains,
    UnitField,
    highest_degree,
    local_functions,
    local_size,
    numbering,
)
from torchep.limits import MAX_CHANNELS
from torchep.modules import copy_to

# The most features in each chain of a first fit and of a wide one. They bound its cost.
_MOST = {False: Chains(15, 16, 36), True: Chains(66, 96, 136)}
_FURTHEST = {False: 2, True: 8}


class StencilField(UnitField):
    """Maps (..., channel, *space) frames of any size to the field, in the same shape."""

    family, layout, unit = "stencil", "grid", "site"

    @classmethod
    def covering(cls, data: Arranged, scales: Tensor, wide: bool) -> Self:
        most, periodic = _MOST[wide], [length is not None for length in data.box]
        count = cls(scales, Chains(1, 0, 0), periodic).sizes
        reaches = range(2, min(_FURTHEST[wide], (max(data.shape[1:]) - 1) // 2) + 1)
        reach = max([1, *(r for r in reaches if count(Chains(1, r, 0))[1] <= most.neighbours)])
        degree = min(highest_degree(data.shape[0], most.local), 10 if wide else 5)
        products = int(count(Chains(1, 1, 1))[2] <= most.products)
        return cls(scales, Chains(degree, reach, products), periodic)

    @property
    def least(self) -> Chains:
        return Chains(1, 1, 0)

    def sizes(self, levels: Chains) -> tuple[int, int, int]:
        channels, axes = len(self.origin), len(self.periodic)
        slopes = channels * (axes + 1)
        return (
            local_size(channels, levels.local),
            channels * ((2 * levels.neighbours + 1) ** axes - 1),
            (channels * slopes + slopes * (slopes + 1) // 2) * bool(levels.products),
        )

    def features(self, x: Tensor) -> Tensor:
        axes, reach = len(self.periodic), max(self.levels.neighbours, 1)
        along = (-1, *[1] * axes)
        z = (x - self.origin.to(x).reshape(along)) / self.spread.to(x).reshape(along)
        z = padded = z.float().nan_to_num().transpose(0, 1).contiguous()
        for axis, wraps in enumerate(self.periodic, 2):
            sites = z.shape[axis]
            index = numbering(x, sites + 2 * reach) - reach
            index = index % sites if wraps else index.clamp(0, sites - 1)
            padded = padded.index_select(axis, index)
        differences = {}
        for offset in _offsets(axes, reach):
            shifted = padded
            for axis, shift in enumerate(offset, 2):
                shifted = shifted.narrow(axis, reach + shift, z.shape[axis])
            differences[offset] = shifted - z
        parts = [f[None] for f in local_functions(z, self.levels.local, [False] * len(z))]
        parts += list(differences.values()) * bool(self.levels.neighbours)
        if self.levels.products:
            sides = [
                [differences[tuple(sign * (a == b) for b in range(axes))] for sign in (1, -1)]
                for a in range(axes)
            ]
            laplacian = torch.stack([up + down for up, down in sides]).sum(0)
            slopes = torch.cat([*(up - down for up, down in sides), laplacian])
            parts += [channel * slopes for channel in z]
            parts += [slope * slopes[i:] for i, slope in enumerate(slopes)]
        return torch.cat(parts).flatten(2)

    def forward(self, x: Tensor) -> Tensor:
        axes, channels = len(self.periodic), len(self.origin)
        if x.ndim <= axes or x.shape[-axes - 1] != channels:
            raise InputError(
                f"This field takes frames of {channels} channels before {axes} axes of space, not "
                f"the shape {tuple(x.shape)}."
            )
        g = self.read_out(self.features(x.reshape(-1, *x.shape[-axes - 1 :])))
        return (g.transpose(0, 1).to(x) / self.step.to(x)[:, None]).reshape(x.shape)

    def placed(self, data: Arranged) -> Self:
        channels, axes = len(self.origin), len(self.periodic)
        if not isinstance(data, Grid) or (data.shape[0], len(data.box)) != (channels, axes):
            raise InputError(
                f"The field was fitted to a grid of {channels} channels over {axes} axes of space, "
                f"and these frames have the shape {data.shape}. Only the size may differ."
            )
        copy = copy_to(self, data.device)
        copy.periodic = tuple(length is not None for length in data.box)
        return copy

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        space = (37, 41)[: len(self.periodic)]
        x = self.origin.new_zeros(3, len(self.origin), *space)
        return [(x, [0, *range(2, x.ndim)])]

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"range": self.levels.neighbours}

    @classmethod
    def _empty(cls, scales: Tensor, levels: Chains, periodic: list[bool], stored: Stored) -> Self:
        if len(periodic) > 2 or scales.shape[1] > MAX_CHANNELS:
            raise ValueError("it has too many axes or channels")
        return cls(scales, levels, periodic)


def _offsets(axes: int, reach: int) -> list[tuple[int, ...]]:
    """List the offsets other than zero, ring by ring."""
    offsets = product(range(-reach, reach + 1), repeat=axes)
    return sorted(offsets, key=lambda offset: max(map(abs, offset)))[1:]
