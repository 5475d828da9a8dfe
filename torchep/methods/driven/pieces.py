"""Weights that are polynomials in time on each piece of the clock, and the choice of the pieces.

In bin j, the best weights w would solve G_j w = m_j. On a piece they are w(t) = Σ_p t^p w_p, and

    Σ_q [Σ_j t_j^(p+q) G_j] w_q = Σ_j t_j^p m_j.

This is an orthogonal projection. Its gain Σ_j w_j · m_j is that of the true weights' projection,
plus noise, and the scatter between blocks tells how much of it is noise. What is left is what the
weights from some blocks would gain on the others: their validated gain.

Pieces are independent, so the weights may jump between them. The search begins with many short
pieces, and joins neighbours for as long as the validated gain that this gives up could be chance.
Working upwards finds brief events, which splitting long pieces would overlook (Fryzlewicz, Annals
of Statistics 46, 3390, 2018).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from torchep.data.trajectories import CHUNK_VALUES, counting
from torchep.stats.tolerances import CERTAIN, DOUBLE, TINY, TO_GROW

# The expected number of needless breaks. One adds scatter to the total, and a kink to the curve.
_FALSE_BREAKS = 0.05
# Weak evidence is enough for halving the pieces, if that adds this share to the validated gain.
_MATERIAL = 0.1
# Each grid of equal pieces is this many times as fine as the last.
_REFINEMENT = 4


@dataclass(frozen=True)
class Regression:
    """The equations G_j w = m_j of each bin, to be solved with polynomials of a ``degree``.

    Attributes:
        gram: (bins, n, n) G.
        targets: (blocks, bins, n, outputs) each block's part of m.
        steps: (blocks, bins) the steps that those come from.
        ridge: (bins, n) a piece adds the mean of this to the diagonal of its summed G.
        ceiling: (bins,) the most gain that one weight can find in noise, if that is known.
    """

    gram: np.ndarray
    targets: np.ndarray
    steps: np.ndarray
    degree: int
    ridge: np.ndarray | None = None
    ceiling: np.ndarray | None = None

    def solve(self, edges: np.ndarray, targets: np.ndarray | None = None) -> np.ndarray:
        """Return the (..., bins, n, outputs) weights for such ``targets``, or for m itself."""
        targets = self.targets.sum(0) if targets is None else targets
        columns = np.moveaxis(targets, (-3, -2), (0, 1))
        powers = _powers(edges[:-1], edges[1:], self.degree, len(self.gram))
        matrices, _ = self._matrices(edges[:-1], edges[1:])
        moments = (powers @ columns.reshape(len(columns), -1)).reshape(*matrices.shape[:2], -1)
        weights = powers.T @ np.linalg.solve(matrices, moments).reshape(powers.shape[0], -1)
        return np.moveaxis(weights.reshape(columns.shape), (0, 1), (-3, -2))

    def smoothed(self, edges: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the ``targets`` that their own fit predicts. No polynomial can tell them apart."""
        weights, sizes = self.solve(edges, targets), np.diff(edges)
        ridge = np.repeat(self._ridges(edges[:-1], edges[1:]), sizes, 0)
        return self.gram @ weights + ridge[..., None] * weights

    def whitened(self, edges: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the (blocks, ...) moments of ``targets``, whose squares add up to their gain."""
        powers = _powers(edges[:-1], edges[1:], self.degree, len(self.gram))
        matrices, _ = self._matrices(edges[:-1], edges[1:])
        columns = np.moveaxis(targets, 0, 2).reshape(len(self.gram), -1)
        moments = (powers @ columns).reshape(*matrices.shape[:2], -1)
        z = np.linalg.solve(np.linalg.cholesky(matrices), moments)
        return np.moveaxis(z.reshape(*z.shape[:2], len(targets), -1), 2, 0)

    def gains(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return each piece's gain, its noise, its number of weights and its ceiling: (n, 4)."""
        size, (blocks, _, features, outputs) = self.degree + 1, self.targets.shape
        batch = max(CHUNK_VALUES // (size * features * max(size * features, blocks * outputs)), 1)
        if len(starts) > batch:
            cuts = range(batch, len(starts), batch)
            parts = zip(np.split(starts, cuts), np.split(stops, cuts), strict=True)
            return np.concatenate([self.gains(*part) for part in parts])
        matrices, ridge = self._matrices(starts, stops)
        powers = _powers(starts, stops, self.degree, len(self.gram))
        moments = (powers @ self._columns).reshape(*matrices.shape[:2], -1)
        inverse = np.linalg.inv(matrices)
        squares = (inverse @ moments * moments).sum(1)
        weights = outputs * (len(inverse[0]) - (inverse * ridge).sum((1, 2)))
        noise = squares[:, outputs:].sum(1) * blocks / max(blocks - 1, 1)
        ceiling = np.full(len(starts), np.inf)
        if self.ceiling is not None:
            ceiling = _means(self.ceiling, starts, stops)
        return np.column_stack([squares[:, :outputs].sum(1), noise, weights, ceiling])

    def total(self, edges: np.ndarray) -> np.ndarray:
        """Return the ``gains`` of all the pieces between ``edges`` together."""
        gains = self.gains(edges[:-1], edges[1:])
        return np.append(gains[:, :3].sum(0), gains[:, 3].max())

    def p_value(self, more: np.ndarray, fewer: np.ndarray) -> np.ndarray:
        """Test by Fisher's F whether ``more`` weights gain over ``fewer`` only by chance."""
        gain, noise, weights = (more[..., i] - fewer[..., i] for i in range(3))
        # A block's positions add to its scatter, and not to the error of the weights.
        noise = np.minimum(noise, np.maximum(weights, DOUBLE) * more[..., 3])
        ratio = np.where((weights > 0.5) & (noise > 0), gain / np.maximum(noise, TINY), 0.0)
        weights = np.maximum(weights, 0.5)
        return special.fdtrc(weights, weights * max(len(self.targets) - 1, 1), ratio.clip(0))

    def pieces(self, shortest: int) -> np.ndarray:
        """Return the edges of pieces of at least ``shortest`` bins, as the blocks support them."""
        edges = self.joined(shortest)
        current = self.total(edges)
        # A signal may be too faint to show in any one place, and still be certain in all together.
        for grid in self.grids(shortest)[1:]:
            finer = self.total(union := np.union1d(edges, grid))
            if self.p_value(finer, current) < CERTAIN:
                edges, current = union, finer
        # With little data, a real break seldom passes the search's level, and missing it is a bias.
        finer = self.total(halves := halved(edges, shortest))
        material = validated(finer) > (1 + _MATERIAL) * validated(current)
        return halves if material and self.p_value(finer, current) < TO_GROW else edges

    def overlooked(self, edges: np.ndarray, shortest: int) -> float:
        """Return the gain of one more break that the search would miss as often as find."""
        _, noise, weights, ceiling = self.total(edges)
        level, added = _FALSE_BREAKS / len(self.grids(shortest)[-1]), weights / (len(edges) - 1)
        if len(self.gram) < 2 * shortest or not added > 0.5:
            return 0.0
        return float(min(noise / weights, ceiling) * (special.chdtri(added, level) - added))

    def sharpened(self, edges: np.ndarray, shortest: int) -> np.ndarray:
        """Move each inner edge to the bin nearby at which its two pieces gain the most."""
        edges = edges.copy()
        for inner in range(1, len(edges) - 1):
            before, edge, after = edges[inner - 1 : inner + 2]
            tried = np.arange(edge - shortest, edge + shortest + 1)
            roomy = (tried >= before + shortest) & (tried <= after - shortest)
            tried = tried[roomy | (tried == edge)]
            ends = np.full((2, len(tried)), [[before], [after]])
            gains = self.gains(ends[0], tried)[:, 0] + self.gains(tried, ends[1])[:, 0]
            edges[inner] = tried[gains.argmax()]
        return edges

    def grids(self, shortest: int) -> list[np.ndarray]:
        """Return nested edges of equal pieces, from a single one to those of ``shortest`` bins."""
        bins = len(self.gram)
        finest = np.linspace(0, bins, max(bins // shortest, 1) + 1).round().astype(np.int64)
        grids, count = [], 1
        while count < len(finest) - 1:
            grids.append(finest[np.arange(count + 1) * (len(finest) - 1) // count])
            count *= _REFINEMENT
        return [*grids, finest]

    def joined(self, shortest: int) -> np.ndarray:
        """Start from pieces of ``shortest`` bins, join like neighbours, and return the edges."""
        edges = self.grids(shortest)[-1]
        level, known = _FALSE_BREAKS / len(edges), dict[tuple[int, int], np.ndarray]()

        def gains(pieces: list[tuple[int, int]]) -> np.ndarray:
            if new := [piece for piece in pieces if piece not in known]:
                known.update(zip(new, self.gains(*np.array(new).T), strict=True))
            return np.array([known[piece] for piece in pieces])

        while len(edges) > 2:
            ends = edges.tolist()
            apart = gains(list(pairwise(ends)))
            together = gains(list(zip(ends[:-2], ends[2:], strict=True)))
            both = apart[:-1] + apart[1:]
            both[:, 3] = np.maximum(apart[:-1, 3], apart[1:, 3])
            p_values = self.p_value(both, together)
            # The likelier half goes first, so that each round ends in a few large products.
            order = np.argsort(-p_values, kind="stable")[: (len(p_values) + 1) // 2]
            dropped = np.zeros(len(edges), bool)
            for inner in order[p_values[order] > level] + 1:
                dropped[inner] = not (dropped[inner - 1] or dropped[inner + 1])
            if not dropped.any():
                break
            edges = edges[~dropped]
        return edges

    @cached_property
    def _columns(self) -> np.ndarray:
        """For each bin, m and then each block's departure from its share of m."""
        total, share = self.targets.sum(0), self.steps / np.maximum(self.steps.sum(0), 1)
        columns = np.repeat(total[:, :, None], 1 + len(share), 2)
        columns[:, :, 1:] *= -share.T[:, None, :, None]
        columns[:, :, 1:] += np.moveaxis(self.targets, 0, 2)
        return columns.reshape(len(total), -1)

    def _ridges(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return what each piece adds to the diagonal of G in each of its bins."""
        ridge = np.zeros(self.gram.shape[:2]) if self.ridge is None else self.ridge
        return _means(ridge, starts, stops) / (stops - starts)[:, None]

    def _matrices(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix of each piece's equations, and the part of it that is ridge."""
        bins, features = self.gram.shape[:2]
        powers, size = _powers(starts, stops, 2 * self.degree, bins), (self.degree + 1) * features
        exponents = np.add.outer(*[np.arange(self.degree + 1)] * 2)
        grams = (powers @ self.gram.reshape(bins, -1)).reshape(len(starts), -1, features, features)
        ridge = self._ridges(starts, stops)[:, None, :, None] * np.eye(features)
        ridge = ridge * (powers @ np.ones(bins)).reshape(len(starts), -1, 1, 1)
        grams, ridge = (
            m[:, exponents].swapaxes(2, 3).reshape(-1, size, size) for m in (grams, ridge)
        )
        # This covers pieces with fewer bins of data than powers of t, or with none.
        diagonal = np.einsum("nii->ni", grams)
        ridge += (1e-13 * diagonal + 1e-16 * diagonal.max(initial=1e-280))[..., None] * np.eye(size)
        return grams + ridge, ridge


def validated(gains: np.ndarray) -> float:
    """Return the gain less its noise, from a ``Regression.total``."""
    return float(gains[0] - gains[1])


def halved(edges: np.ndarray, shortest: int) -> np.ndarray:
    """Cut every piece in two, if its halves would have at least ``shortest`` bins."""
    middles = (edges[:-1] + edges[1:]) // 2
    return np.union1d(edges, middles[np.diff(edges) >= 2 * shortest])


def _means(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    sums = np.concatenate([0 * values[:1], values.cumsum(0)])
    return ((sums[stops] - sums[starts]).T / (stops - starts)).T


def _powers(starts: np.ndarray, stops: np.ndarray, degree: int, bins: int) -> sparse.csr_array:
    """Return the (pieces × (degree + 1), bins) values of tᵖ, where t spans ±1 in each piece."""
    sizes = np.repeat(stops - starts, degree + 1)
    along, exponents = counting(sizes), np.tile(np.arange(degree + 1), len(starts))
    t = (2 * along + 1) / np.repeat(sizes, sizes) - 1
    exponents, values = np.repeat(exponents, sizes), np.ones(len(along))
    for power in range(degree):
        np.multiply(values, t, out=values, where=exponents > power)
    columns = along + np.repeat(np.repeat(starts, degree + 1), sizes)
    return sparse.csr_array((values, columns, np.append(0, sizes.cumsum())), (len(sizes), bins))
