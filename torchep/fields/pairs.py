"""The field of like particles: one-body terms, and a sum over neighbours.

With r the vector from a neighbour to the particle, the particle's features are

    local        functions of its own position, up to a degree;
    neighbours   Σ bump_n(|r|) r / |r| over the neighbours of each species, out to a range;
    products     those of the local density and its slope, for many-body terms.

The weights of a bump form a (dim, dim) matrix, whose trace acts along r and whose antisymmetric
part acts across it. The bumps lie at the whole values of

    s(r) = 1.5 ln[1 + (r − closest) / fine] + (r − closest) / coarse,

so they crowd where particles touch. Each species has weights of its own.

A particle in a plane may also have a heading θ, along e = (cos θ, sin θ). That is a third
coordinate, and the field's third component is the torque. The local functions and the densities are
then also multiplied by e, and each bump gains the terms of ``headings.with_headings``.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchep.data.layouts import Arranged, Particles
from torchep.data.neighbours import pair_lists, tree_of
from torchep.data.trajectories import CHUNK_VALUES
from torchep.devices import piece_size, to_host
from torchep.errors import InputError
from torchep.fields.base import Arguments, Stored
from torchep.fields.headings import HEADING_SUMS, HEADING_TERMS, of_neighbour, with_headings
from torchep.fields.units import (
    MOST_LEVEL,
    Chains,
    UnitField,
    highest_degree,
    local_functions,
    local_size,
    numbering,
)
from torchep.limits import MAX_SPECIES
from torchep.modules import copy_to

# A first fit reaches so many neighbours in 1, 2 and 3 dimensions: three or four mean spacings. A
# wide fit reaches four times as many. With headings, whose terms cost more, each reaches a quarter.
_NEIGHBOURS, _WIDER = (8, 48, 100), 4
# The range holds so many coarse lengths. The fine one is a step, within these shares of the coarse.
_COARSE_LENGTHS, _FINE, _CROWDING = 7, (1 / 30, 1 / 4), 1.5
# A bump reaches to the second knot on either side. Their sum is then flat to 0.2%.
_HALF_WIDTH = 2
# The local densities are those within one and two radii of so many coarse lengths.
_DENSITIES, _DENSITY_RADIUS = 2, 2.3
# An absent neighbour is put this many coarse lengths away, beyond every bump.
_FAR = 1e3
# Up to so many particles, torch.compile takes all pairs. Beyond, it leaves its graph to search.
_MOST_COMPILED = 1024
_MOST_LOCAL = {False: 28, True: 91}
# So many features need many meetings, so this share of nearest neighbours lie in the first bump.
_RARE = 0.05
# Their sums take memory as the fourth power of the number of species: over 1 GB for this many.
_MOST_ORIENTED = 2
_SAMPLED_FRAMES, _SAMPLED_PARTICLES = 64, 1024


class PairField(UnitField):
    """Maps (..., particle, dim) positions of any number of particles to the field at each.

    Attributes:
        box: (dim,) its length along each axis, or 0 where it is open.
        lengths: the closest, the fine and the coarse length.
        species: the name of each species, if they are told apart.
        oriented: whether each position is followed by a heading, so that dim is 3 in a plane.
    """

    family, layout, unit = "pairs", "particles", "particle"
    box: Tensor
    lengths: Tensor

    def __init__(
        self, scales: Tensor, levels: Chains, periodic: Sequence[bool], species: Sequence[str] = ()
    ) -> None:
        self.species, self.kinds = tuple(species), max(len(species), 1)
        self.oriented = scales.shape[1] > len(periodic)
        super().__init__(scales, levels, periodic)
        self.register_buffer("box", scales.new_zeros(len(periodic)))
        self.register_buffer("lengths", scales.new_ones(3))
        self._kinds: np.ndarray | None = None

    @classmethod
    def covering(cls, data: Arranged, scales: Tensor, wide: bool) -> Self:
        assert isinstance(data, Particles)
        if data.oriented and len(set(data.species)) > _MOST_ORIENTED:
            raise InputError(
                f"With headings, a field takes up to {_MOST_ORIENTED} species. Merge some."
            )
        box, dim = np.array([length or 0.0 for length in data.box]), len(data.box)
        neighbours = _NEIGHBOURS[dim - 1] * _WIDER ** (wide - data.oriented)
        closest, reach = _distances(data, box, int(neighbours))
        # Further out, a neighbour would jump from one side to the other.
        reach = min([reach, *box[box > 0] / 2])
        closest = min(closest, reach / 2)
        coarse = (reach - closest) / (_COARSE_LENGTHS * (1 + wide))
        fine = float(np.clip(to_host(scales[2, :dim]).mean(), *np.multiply(_FINE, coarse)))
        lengths = scales.new_tensor([closest, fine, coarse])
        bumps = int(_knot(lengths.new_tensor(reach), lengths)) - _HALF_WIDTH + 1
        levels = Chains(highest_degree(dim, _MOST_LOCAL[wide]), min(bumps, MOST_LEVEL), 1)
        field = cls(scales, levels, (box > 0).tolist(), sorted(set(data.species)))
        field.lengths = lengths
        return field.placed(data)

    @property
    def least(self) -> Chains:
        # A swimmer's current needs no place and no neighbour, and both may last for a long time.
        return Chains(0, 1, 0) if self.oriented else Chains(1, (self.levels.neighbours + 1) // 2, 0)

    @property
    def reach(self) -> float:
        """The distance beyond which a neighbour has no effect."""
        closest, _, coarse = lengths = to_host(self.lengths)
        end = self.levels.neighbours - 1 + _HALF_WIDTH
        r = closest + coarse * end * np.linspace(0, 1, 1025)
        knots = _knot(torch.from_numpy(r), torch.from_numpy(lengths)).numpy()
        dense = closest + coarse * self._densities * _DENSITY_RADIUS
        return float(max(np.interp(end, knots, r), dense))

    def sizes(self, levels: Chains) -> tuple[int, int, int]:
        dim, kinds, radii = len(self.periodic), self.kinds, _DENSITIES
        own, terms = (3, HEADING_TERMS) if self.oriented else (1, dim)
        return (
            kinds * own * local_size(dim, levels.local),
            kinds**2 * terms * levels.neighbours,
            kinds * radii * (own + radii * dim) * bool(levels.products),
        )

    def bumps(self) -> np.ndarray:
        return np.repeat([False, True, True], self.sizes(self.levels))

    def features(self, x: Tensor, box: Tensor | None = None, kinds: Tensor | None = None) -> Tensor:
        box = (self.box if box is None else box).to(x)
        if kinds is None:
            known = np.zeros(x.shape[1], np.int64) if self._kinds is None else self._kinds
            kinds = torch.as_tensor(known, device=x.device)
        dim, radii, bumps = len(self.periodic), _DENSITIES, self.levels.neighbours
        x, angles, wraps = x[..., :dim], x[..., -1].nan_to_num(), self.box.to(x) > 0
        e = torch.stack([angles.cos(), angles.sin()]).float() if self.oriented else None

        def headed(values: Tensor) -> Tensor:
            """Follow each of the (n, frames, particle) ``values`` by its products with e."""
            if e is None:
                return values
            return torch.cat([values[:, None], values[:, None] * e], 1).flatten(0, 1)

        turns = x / box.where(wraps, 1)
        # Lengths are counted in the coarse one, from the middle of the data or a corner of the box.
        inside = ((turns - turns.floor()) * box).where(wraps, x - self.origin[:dim].to(x))
        z = inside / (box / (2 * torch.pi)).where(wraps, self.spread[:dim].to(x))
        z = z.float().nan_to_num().permute(2, 0, 1).contiguous()
        local = local_functions(z, self.levels.local, self.periodic)
        parts = [headed(f[None]) for f in local[: local_size(dim, self.levels.local)]]
        unit = self.lengths[2].to(x)
        sums = self._neighbour_sums((inside / unit).float(), (box / unit).float(), kinds, e)
        pairs, blind, turned = sums.tensor_split(
            [bumps * dim, (bumps + self._densities) * dim + self._densities]
        )
        if e is not None:
            pairs = with_headings(pairs, turned, e)
        parts.append(pairs.flatten(0, 1))
        if self.levels.products:
            slopes, densities = blind.sum(1).split([radii * dim, radii])
            parts += [headed(densities), (densities[:, None] * slopes).flatten(0, 1)]
        values = torch.cat(parts)
        if self.kinds == 1:
            return values
        own = kinds == numbering(x, self.kinds)[:, None]
        return (values[:, None] * own[:, None]).flatten(0, 1)

    def forward(self, x: Tensor, box: Any = None, species: Any = None) -> Tensor:
        """Return the field, in the ``box`` of the fit unless another is given.

        ``species`` gives each particle's as its place in ``self.species``, if there are several.
        """
        dim = len(self.origin)
        if x.ndim < 2 or x.shape[-1] != dim:
            raise InputError(
                f"This field takes (..., particle, {dim}) positions, not {tuple(x.shape)}."
                + " Its columns are x, y and the heading." * self.oriented
            )
        if species is not None:
            species = species if isinstance(species, Tensor) else x.new_tensor(species).long()
        known = species is not None and species.shape == x.shape[-2:-1]
        if known and not torch.compiler.is_compiling():
            known = bool(((species >= 0) & (species < self.kinds)).all())
        if self.kinds > 1 and not known:
            raise InputError(
                f"Pass species=, with each particle's place in {list(self.species)}, from 0."
            )
        if species is None:
            species = x.new_zeros(x.shape[-2], dtype=torch.int64)
        if box is not None:
            box = (box if isinstance(box, Tensor) else x.new_tensor(box)).expand(len(self.box))
        g = self.read_out(self.features(x.reshape(-1, *x.shape[-2:]), box, species))
        return (g.permute(1, 2, 0).to(x) / self.step.to(x)).reshape(x.shape).where(x == x, x)

    def placed(self, data: Arranged) -> Self:
        if isinstance(data, Particles) and data.oriented != self.oriented:
            raise InputError(
                f"The field was fitted with{'out' * data.oriented} headings. Read this data in the "
                "same way (--headings, or headings= of read)."
            )
        if not isinstance(data, Particles) or len(data.box) != len(self.box):
            raise InputError(
                f"The field was fitted to particles in {len(self.box)} dimensions, and these "
                f"frames have the shape {data.shape}. Only the number of particles may differ."
            )
        if tuple(length is not None for length in data.box) != self.periodic:
            raise InputError(
                f"The field was fitted with the period {self.box.tolist()}, where 0 is open. "
                "Give this data's period for the same axes."
            )
        if self.kinds > 1 and not (data.species and set(data.species) <= set(self.species)):
            raise InputError(
                f"The field was fitted to the species {', '.join(self.species)}. Read this data "
                "with the same ones (--species)."
            )
        copy = copy_to(self, data.device)
        copy.box = copy.box.new_tensor([length or 0.0 for length in data.box])
        if self.kinds > 1:
            copy._kinds = np.array([self.species.index(name) for name in data.species])
        return copy

    def example(self, rows: Callable[[], Tensor]) -> Arguments:
        x = self.origin.new_zeros(3, 37, len(self.origin))
        arguments = [(x, [0, 1]), (self.box.clone(), []), (x.new_zeros(37, dtype=torch.int64), [0])]
        return arguments[: 3 if self.kinds > 1 else 1 + any(self.periodic)]

    def profiles(self, distances: np.ndarray) -> np.ndarray:
        """Return the field that one neighbour makes, averaged over its direction and any headings.

        The shape is (species, neighbour's species, 2, distances): the part that points away from
        the neighbour, and the part that turns anticlockwise about it in the first two axes.
        """
        dim, kinds, bumps = len(self.box), self.kinds, self.levels.neighbours
        start, size, _ = self.sizes(self.levels)
        weight = to_host(self.weight * self.gain / self.step)[start : start + size, :dim]
        weight = weight.reshape(bumps, -1, kinds, kinds, dim)[:, :dim].transpose(3, 2, 0, 1, 4)
        along = np.trace(weight, axis1=-2, axis2=-1) / dim
        across = (weight[..., 0, 1] - weight[..., 1, 0]) / 2 if dim > 1 else 0 * along
        r = self.lengths.new_tensor(distances) / self.lengths[2]
        values, direction = self._bumps()(r.float()[:, None, None])
        shapes = to_host((values * direction)[:, :bumps, 0])
        return np.stack([along, across], 2) @ shapes.T

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"range": self.reach, "species": list(self.species)}

    def description(self) -> dict[str, Any]:
        return super().description() | {"species": list(self.species)}

    @classmethod
    def _empty(cls, scales: Tensor, levels: Chains, periodic: list[bool], stored: Stored) -> Self:
        names = stored.description.get("species")
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise ValueError("its species are not described")
        axes = len(periodic), scales.shape[1]
        if len(names) > MAX_SPECIES or (axes[0] != axes[1] and axes != (2, 3)):
            raise ValueError("it has too many species or axes")
        return cls(scales, levels, periodic, names)

    @property
    def _densities(self) -> int:
        return _DENSITIES * bool(self.levels.products)

    def _bumps(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Return a function of (pairs, dim, frames) r, in coarse lengths.

        It gives the (pairs, bumps, frames) values of the bumps, and the direction of r. The last
        bumps are the wide ones that measure the local density.
        """
        lengths = (self.lengths / self.lengths[2]).float()
        radii = _DENSITY_RADIUS * (1 + numbering(lengths, self._densities))
        centres = numbering(lengths, self.levels.neighbours).float()
        widths = torch.cat([0 * centres + _HALF_WIDTH, _knot(radii + lengths[0], lengths)])[:, None]
        offsets, one = -torch.cat([centres, 0 * radii])[:, None] / widths, lengths.new_ones(())

        def values(r: Tensor) -> tuple[Tensor, Tensor]:
            squares = reduce(torch.add, (r * r).unbind(1))[:, None]
            # The root has no slope at zero, where a particle meets itself or another.
            t = torch.addcmul(offsets, _knot(squares.clamp_min(1e-20).sqrt(), lengths), 1 / widths)
            root = torch.addcmul(one, t, t, value=-1).relu_()
            # The direction fades within the fine length, or it would flip as two particles pass.
            return root * root, r * (squares + lengths[1] ** 2).rsqrt()

        return values

    def _neighbour_sums(self, x: Tensor, box: Tensor, kinds: Tensor, e: Tensor | None) -> Tensor:
        """Map (frames, particle, dim) x to (functions, neighbour's kind, frames, particle) sums.

        They are each bump's vector, the densities, and each bump's ``of_neighbour`` if there are
        (2, frames, particle) headings ``e``.
        """
        radii, more = self._densities, self.levels.neighbours * HEADING_SUMS * self.oriented
        width, count = (self.levels.neighbours + radii) * x.shape[2], x.shape[1] * self.kinds
        inverse, bumps, parts = (1 / box.detach()).where(box > 0, 0)[:, None], self._bumps(), []
        for frames, pieces in self._pairs(x, box, width + more):
            # Time runs along the last axis, so that a pair is gathered and summed as one long row.
            y = x[frames].permute(1, 2, 0).contiguous()
            u = None if e is None else e[:, frames].permute(2, 0, 1).contiguous()
            sums = [y.new_zeros(count, n, y.shape[2]) for n in (width, radii, more)]
            for i, j, share in pieces:
                r = y.index_select(0, i) - y.index_select(0, j)
                r = torch.addcmul(r, box[:, None], (r * inverse).round(), value=-1).nan_to_num(_FAR)
                factors, direction = bumps(r)
                if share is not None:
                    factors = factors * share[:, None, None]
                terms = (factors[:, :, None] * direction[:, None]).flatten(1, 2)
                for to, other, sign in ((i, j, 1), (j, i, -1)):
                    rows = to if self.kinds == 1 else to * self.kinds + kinds[other]
                    sums[0].index_add_(0, rows, terms, alpha=sign)
                    if radii:
                        sums[1].index_add_(0, rows, factors[:, -radii:])
                    if u is not None:
                        angular = of_neighbour(sign * direction, u.index_select(0, other))
                        turned = factors[:, : self.levels.neighbours, None] * angular[:, None]
                        sums[2].index_add_(0, rows, turned.flatten(1, 2))
            parts.append(torch.cat(sums, 1).unflatten(0, (-1, self.kinds)))
        return torch.cat([part.permute(2, 1, 3, 0) for part in parts], 2)

    def _pairs(self, x: Tensor, box: Tensor, width: int) -> Iterator[tuple[slice, list[Any]]]:
        """Yield runs of frames, each with pieces of its pairs: i, j and their weight if not 1."""
        few = torch.compiler.is_compiling() and x.shape[1] <= _MOST_COMPILED
        if torch.compiler.is_exporting() or few:
            # A traced program cannot search, so it takes all pairs in both orders.
            every = numbering(x, x.shape[1])
            i, j = (index.flatten() for index in torch.meshgrid(every, every, indexing="ij"))
            yield slice(None), [(i, j, (i != j) / 2)]
            return
        reach = self.reach / float(self.lengths[2])
        for frames, found in pair_lists(to_host(x), to_host(box), reach):
            size = max(piece_size(x.device, CHUNK_VALUES) // (width * len(x[frames])), 1)
            pieces = torch.as_tensor(found, device=x.device).split(size, 1)
            yield frames, [(i, j, None) for i, j in pieces]


def _knot(r: Tensor, lengths: Tensor) -> Tensor:
    beyond = (r - lengths[0]).relu()
    return _CROWDING * (1 + beyond / lengths[1]).log() + beyond / lengths[2]


def _distances(data: Particles, box: np.ndarray, neighbours: int) -> tuple[float, float]:
    """Return a distance that few pairs come within, and one that holds so many ``neighbours``."""
    nearest, furthest = [], []
    for frame in data.spread_frames(_SAMPLED_FRAMES):
        points = to_host(frame)[:, : len(box)]
        points = points[~np.isnan(points).any(1)]
        if len(points) > 1:
            asked = points[:: -(-len(points) // _SAMPLED_PARTICLES)]
            found, _ = tree_of(points, box).query(asked, [2, min(neighbours + 1, len(points))])
            nearest.append(found[:, 0])
            # Where that is all of the others, the last of them must lie well inside the range.
            furthest.append(found[:, 1] * (1 if len(points) > neighbours else 1.5))
    reach = np.median(np.concatenate(furthest)) if furthest else 0.0
    if not reach > 0:
        raise InputError(
            "layout='particles' needs several particles in one frame, at different places. For "
            "separate tracks, leave layout out."
        )
    closest = np.quantile(np.concatenate(nearest), _RARE * data.oriented)
    return 0.9 * float(closest), float(reach)
