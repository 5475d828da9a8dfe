"""A field over many like units, such as particles or the sites of a grid, that share its weights.

Each unit u has the same features f of itself and its surroundings, and the field there is

    d_u = [W f_u + network(f_u)] / step.

So the number of weights does not grow with the system, and a field serves a system of any size.
The features come in three chains, each nested by its ``level``, so that a fit can choose how much
of each it needs: functions of the unit alone, terms in its neighbours, and products of the two.
"""

from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise
from math import comb
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.layouts import Arranged
from torchep.fields.base import Field, Stored
from torchep.options import Layout

# No field that a fit returns has a higher level, so a file that names one is damaged.
MOST_LEVEL = 32
# The functions of one value level off beyond so many spreads, where there is little data.
_KNEE = 2.0
# A user's module gets so many units at once, which sets speed and memory, and no result.
_UNITS_AT_ONCE = 2**13


class Chains(NamedTuple):
    """The size of each chain of features."""

    local: int
    neighbours: int
    products: int


class UnitField(Field):
    """Maps whole frames to the field at each of their units, in the shape of those frames.

    Attributes:
        origin, spread, step: (components,) the mean of a unit's values, their standard deviation,
            and that of their steps.
        weight: (features, components) W. Feature i is zero unless the unit's kind is i mod kinds.
        periodic: whether each axis of space wraps round.
        network: the part that is not linear in the features, if there is one.
    """

    origin: Tensor
    spread: Tensor
    step: Tensor
    weight: Tensor
    gain: Tensor
    #: The layout that the field serves, and what a report calls one of its units.
    layout: ClassVar[Layout]
    unit: ClassVar[str]
    kinds, normalised, oriented = 1, True, False

    def __init__(self, scales: Tensor, levels: Chains, periodic: Sequence[bool]) -> None:
        """``scales`` holds the origin, the spread and the step as its three rows."""
        super().__init__()
        self.levels, self.periodic = levels, tuple(periodic)
        self.network: nn.Sequential | None = None
        for name, row in zip(("origin", "spread", "step"), scales, strict=True):
            self.register_buffer(name, row.clone())
        self.register_buffer("gain", scales.new_ones(()))
        self.register_buffer("weight", scales.new_zeros(sum(self.sizes(levels)), scales.shape[1]))

    @classmethod
    def covering(cls, data: Arranged, scales: Tensor, wide: bool) -> Self:
        """Return a field of zero with every feature that a first, or a ``wide``, fit may choose."""
        raise NotImplementedError

    @property
    def least(self) -> Chains:
        """The levels that every fit keeps."""
        raise NotImplementedError

    def sizes(self, levels: Chains) -> tuple[int, int, int]:
        """Return the number of features in each chain at ``levels``."""
        raise NotImplementedError

    def features(self, x: Tensor) -> Tensor:
        """Map (frames, *shape) x to (features, frames, units) float32 values. NaN is absent."""
        raise NotImplementedError

    def placed(self, data: Arranged) -> Self:
        """Return a copy that serves the box and the species of ``data``, or refuse the data."""
        raise NotImplementedError

    def options(self) -> dict[str, Any]:
        return {"layout": self.layout}

    def bumps(self) -> np.ndarray:
        """Mark the features that are of order one in few places, which the data may hardly meet."""
        return np.zeros(len(self.weight), bool)

    @property
    def width(self) -> int:
        return max(len(self.weight), super().width)

    def read_out(self, features: Tensor) -> Tensor:
        """Map (features, frames, units) values to the (components, frames, units) field × step."""
        flat = features.flatten(1)
        g = self.weight.float().T @ flat
        if self.network is not None:
            g = g + self.network(flat.T).T
        return (g * self.gain.float()).reshape(-1, *features.shape[1:])

    def indices(self, levels: Sequence[int]) -> np.ndarray:
        """Return the places, among this field's features, of those up to ``levels``."""
        starts = np.cumsum([0, *self.sizes(self.levels)[:-1]])
        chains = zip(starts, self.sizes(Chains(*levels)), strict=True)
        return np.concatenate([start + np.arange(size) for start, size in chains])

    def with_weight(self, levels: Sequence[int], weight: np.ndarray) -> Self:
        """Return a copy with only the features up to ``levels``, and this ``weight`` on them."""
        copy = deepcopy(self)
        copy.levels, copy.weight = Chains(*levels), self.weight.new_tensor(weight)
        return copy

    def within(self, levels: Chains) -> Self:
        """Return the same field with all features up to larger ``levels``, the new ones unused."""
        copy = self.with_weight(levels, np.zeros((sum(self.sizes(levels)), len(self.step))))
        kept = torch.as_tensor(copy.indices(self.levels), device=self.weight.device)
        copy.weight.index_copy_(0, kept, self.weight)
        if copy.network is not None:
            first = copy.network[0].get_parameter("weight")
            first.data = first.new_zeros(len(first), len(copy.weight)).index_copy(1, kept, first)
        return copy

    def settings(self) -> dict[str, Any]:
        return {
            "chosen_field": self.family + " network" * (self.network is not None),
            "features": len(self.weight),
        }

    def description(self) -> dict[str, Any]:
        """Return what ``empty`` needs to know and the tensors' shapes do not tell."""
        return {"levels": list(self.levels), "periodic": list(self.periodic)}

    @classmethod
    def empty(cls, stored: Stored) -> Self:
        """Return a field on the meta device whose tensors have the ``stored`` shapes."""
        levels, periodic = (stored.description.get(name) for name in ("levels", "periodic"))
        if not _is_list(levels, int, 3) or not all(0 <= n <= MOST_LEVEL for n in levels or ()):
            raise ValueError("its levels are not described")
        if not _is_list(periodic, bool, 3):
            raise ValueError("its edges are not described")
        assert levels is not None
        scales = torch.empty(3, stored.size("origin"), device="meta")
        field = cls._empty(scales, Chains(*levels), list(periodic or ()), stored)
        hidden: list[int] = []
        while (name := f"network.{2 * len(hidden)}.bias") in stored.shapes:
            hidden.append(stored.size(name))
        if hidden:
            field.network = perceptron([len(field.weight), *hidden[:-1], len(field.step)], "meta")
        return field

    @classmethod
    def _empty(cls, scales: Tensor, levels: Chains, periodic: list[bool], stored: Stored) -> Self:
        raise NotImplementedError

    def _gain(self) -> Tensor:
        return self.gain


def unit_values(fields: Sequence[Any], data: Arranged, x: Tensor, step: Tensor) -> Tensor:
    """Return ``fields`` × ``step`` at (frames, *shape) x, as (fields, components, frames, units).

    Our own fields must have the same features. Any other is a function of whole frames, and is
    shown only the units that are present in them.
    """
    if isinstance(fields[0], UnitField):
        features = fields[0].features(x)
        return torch.stack([field.read_out(features) for field in fields])
    present = ~data.by_unit(x).isnan().any(0).cpu().numpy()
    # Runs of frames with the same units go through together, as many as fit in a batch.
    cuts = np.flatnonzero((present[1:] != present[:-1]).any(1)) + 1
    cuts = np.union1d(cuts, np.arange(0, len(x), max(_UNITS_AT_ONCE // data.units, 1)))
    parts = []
    for start, stop in pairwise([*cuts.tolist(), len(x)]):
        frames, kept = x[start:stop], np.flatnonzero(present[start])
        if len(kept) == data.units:
            values = torch.stack([field(frames) for field in fields])
        else:
            values, index = x.new_zeros(len(fields), *frames.shape), torch.as_tensor(kept)
            if len(kept):
                some = frames.index_select(1, index := index.to(x.device))
                values = values.index_copy(2, index, torch.stack([f(some) for f in fields]))
        parts.append(values)
    d = data.by_unit(torch.cat(parts, 1).flatten(0, 1)).unflatten(1, (len(fields), -1))
    return (d.transpose(0, 1) * step.to(d)[:, None, None]).float().contiguous()


def perceptron(widths: Sequence[int], device: Any) -> nn.Sequential:
    """Return layers of these ``widths`` with SiLU between them. Their weights are not set."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layer = nn.utils.skip_init(nn.Linear, inputs, outputs, device=device, dtype=torch.float32)
        layers += [layer, nn.SiLU()]
    return nn.Sequential(*layers[:-1])


def zero_perceptron(widths: Sequence[int], seed: int) -> nn.Sequential:
    """Return a network on the host that is zero everywhere."""
    network, generator = perceptron(widths, "cpu"), torch.Generator().manual_seed(seed)
    for inputs, layer in zip(widths, list(network)[::2], strict=False):
        bound = inputs**-0.5 * (layer is not network[-1])
        for values in layer.parameters():
            nn.init.uniform_(values, -bound, bound, generator=generator)
    return network


def numbering(like: Tensor, count: int) -> Tensor:
    """Return 0, ..., count - 1 beside ``like``. Unlike ``arange``, this exports with no device."""
    return like.new_ones(count, dtype=torch.int64).cumsum(0) - 1


def local_size(components: int, degree: int) -> int:
    """Return the number of ``local_functions``."""
    return comb(components + degree, degree)


def highest_degree(components: int, most: int) -> int:
    """Return the highest degree, from 1 to 12, with at most ``most`` local functions."""
    return max([1, *(degree for degree in range(13) if local_size(components, degree) <= most)])


def local_functions(z: Tensor, degree: int, angles: Sequence[bool]) -> list[Tensor]:
    """Return products of one function of each of the (components, ...) z, by rising total degree.

    An angle's functions are cos z, sin z, cos 2z and so on. Those of any other value are z itself,
    and in higher terms the Chebyshev polynomials of z / √(z² + 4), which stay bounded.
    """
    one, tables = torch.ones_like(z[0]), []
    for values, is_angle in zip(z, angles, strict=True):
        if is_angle:
            table = [one, values.cos(), values.sin()]
            while len(table) <= degree:
                before = table[-4] if len(table) > 4 else one * (len(table) == 3)
                table.append(2 * table[1] * table[-2] - before)
        else:
            table = [one, values * (values.square() + _KNEE**2).rsqrt() if degree > 1 else values]
            while len(table) <= degree:
                table.append(2 * table[1] * table[-1] - table[-2])
        tables.append(table)
    functions = [one, *(t[1] if a else v for v, t, a in zip(z, tables, angles, strict=True))]
    for (axis, power), *others in _terms(len(angles), degree):
        functions.append(tables[axis][power])
        for axis, power in others:
            functions[-1] = functions[-1] * tables[axis][power]
    return functions


def _terms(components: int, degree: int) -> list[list[tuple[int, int]]]:
    """List each term from the second degree on, as the axes that it holds and their powers."""
    # These are itertools' combinations with replacement, which torch.compile cannot trace.
    combinations, terms = [[axis] for axis in range(components)], []
    for _ in range(2, degree + 1):
        combinations = [[*c, axis] for c in combinations for axis in range(c[-1], components)]
        terms += [[(axis, c.count(axis)) for axis in sorted(set(c))] for c in combinations]
    return terms


def _is_list(value: Any, kind: type, most: int) -> bool:
    fits = isinstance(value, list) and 0 < len(value) <= most
    return fits and all(type(item) is kind for item in value)
