"""A jump process on a square lattice that tends to a system's diffusion as the spacing shrinks.

Along an axis of spacing h the rates are D/h² ± drift/2h. Where the smaller would fall below a
floor, both are raised alike: they stay positive and the drift stays exact.

A field puts a weight d = field(midpoint)·Δx on each edge. With v each site's expected rate of
current, L the generator and L u = mean − v, the current d + Δu has a constant drift, so

    mean = Σ flux · d,   variance = Σ traffic · (d + Δu)²

where flux and traffic are the difference and the sum of an edge's two probability flows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, eigs, splu

from torchep.currents import FieldFunction
from torchep.errors import InputError, whole
from torchep.exact.cumulants import Cumulants, Unavailable, evaluate
from torchep.systems import LinearSystem, System
from torchep.systems.parameters import box_limits, finite, finite_array

_MAX_SITES = 2**20
# The least rate, as a share of D/h².
_FLOOR = 0.01
# A box ends where the density is this share of its peak: 5.7 standard deviations of a Gaussian.
_EDGE = 1e-7


class Lattice:
    """The jump process of a system of one or two coordinates with constant diffusion.

    Between neighbouring sites a distance h apart, the rates are D / h² ± drift / 2h, so the process
    tends to the diffusion as h shrinks. On a lattice, the long-time mean and variance of any
    current follow from linear algebra, with no sampling. This is the method of Li, Horowitz,
    Gingrich and Fakhri, Nat. Commun. 10, 1666 (2019).

    Args:
        system: the system.
        sites: the number of sites along each axis, ends included.
        box: (low, high) for each coordinate; a periodic coordinate always spans its period. By
            default the box is sized from the steady state, along axes that make D diagonal.

    Attributes:
        positions: (sites, dim) in the system's own coordinates; the last axis runs fastest.
        probability: (sites,) the stationary distribution.
        edges: (2, edges) the sites at the start and at the end of each edge.
        rates: (2, edges) the rates along each edge and against it.

    The mean current of the thermodynamic force is the rate, which is 2.025 for two beads:

    >>> import torchep
    >>> system = torchep.BeadSpring()
    >>> lattice = torchep.exact.Lattice(system, sites=100)
    >>> round(lattice.cumulants(system.force()).mean, 1)
    2.0
    """

    def __init__(
        self, system: System, sites: int = 200, box: Sequence[Sequence[float]] | None = None
    ) -> None:
        check_system(system)
        if system.dimensions > 2 or system.diffusion is None:
            raise InputError(
                "The lattice needs a system of one or two coordinates with constant diffusion."
            )
        whole("sites", sites, 4, round(_MAX_SITES ** (1 / system.dimensions)))
        if box is None:
            self._build(system, sites, *default_box(system))
        else:
            dim = system.dimensions
            self._build(system, sites, np.eye(dim), box_limits(box, dim))

    def _build(
        self, system: System, sites: int, axes: np.ndarray, box: np.ndarray, floor: bool = True
    ) -> None:
        inverse = np.linalg.inv(axes)
        diffusion = inverse @ system.diffusion @ inverse.T
        if abs(np.triu(diffusion, 1)).max() > 1e-9 * np.sqrt(diffusion.diagonal().prod()):
            raise Unavailable(
                "With a box of your own, or a periodic coordinate, the lattice needs a diagonal "
                "diffusion matrix. Leave out the box, or change coordinates."
            )
        box = np.array([(0, p) if p else b for p, b in zip(system.period, box, strict=True)], float)
        ticks = [
            np.linspace(a, b, sites, not p) for (a, b), p in zip(box, system.period, strict=True)
        ]
        grid = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
        self._axes, self._box = axes, box
        self.positions = grid.reshape(-1, len(axes)) @ axes.T
        drift = evaluate(system.drift, self.positions, "drift") @ inverse.T
        index = np.arange(len(drift)).reshape(grid.shape[:-1])
        edges, rates, jumps = [], [], []
        for i, period in enumerate(system.period):
            h, kept = ticks[i][1] - ticks[i][0], range(sites if period else sites - 1)
            start, end = index.take(kept, i).ravel(), np.roll(index, -1, i).take(kept, i).ravel()
            free, bias = diffusion[i, i] / h**2, drift[:, i] / h
            least = np.maximum(free - abs(bias) / 2, _FLOOR * free if floor else -np.inf)
            edges.append([start, end])
            rates.append([(least + bias.clip(0))[start], (least + (-bias).clip(0))[end]])
            jumps.append(np.tile(h * axes[:, i], (len(start), 1)))
        self.edges, self.rates = np.concatenate(edges, 1), np.concatenate(rates, 1)
        self._jumps = np.concatenate(jumps)
        self._midpoints = self.positions[self.edges[0]] + self._jumps / 2
        self._is_process = bool((self.rates > 0).all())
        self._escape = np.bincount(self.edges.ravel(), self.rates.ravel())
        self._outflow = self._by_site(self.rates)
        self._solve_steady_state(index[(sites // 2,) * len(axes)])
        self._flows = self.probability[self.edges] * self.rates
        self._flux, self._traffic = self._flows[0] - self._flows[1], self._flows.sum(0)

    def _by_site(self, values: np.ndarray) -> sparse.csr_array:
        """Return a sparse (sites, edges) matrix.

        It holds values[0] at the site where each edge starts, and −values[1] where it ends.
        """
        edge = np.tile(np.arange(values.shape[1]), 2)
        return sparse.csr_array((np.append(values[0], -values[1]), (self.edges.ravel(), edge)))

    def _matrix(self, rates: np.ndarray, diagonal: np.ndarray) -> sparse.csc_array:
        """Return the matrix with this ``diagonal`` whose entry [i, j] is the rate from j to i."""
        jumps = sparse.csc_array((rates.ravel(), (self.edges[::-1].ravel(), self.edges.ravel())))
        return sparse.csc_array(jumps + sparse.diags_array(diagonal))

    def _solve_steady_state(self, centre: int) -> None:
        """Find the steady state, and keep the generator's factors for later solves.

        The generator is singular. A sink at one site makes it invertible, and changes none of the
        solutions that are needed.
        """

        def pinned(site: int, leak: float) -> tuple[SuperLU, np.ndarray]:
            sink = np.arange(len(self._escape)) == site
            matrix = self._matrix(self.rates, -self._escape * (1 + sink + leak))
            lu = _factor(matrix.T, pivoting=not self._is_process)
            weight = lu.solve(sink * self._escape, "T")
            return lu, weight / weight.sum()

        try:
            self._lu, weight = pinned(centre, 0)
            usable = weight[centre] > 1e-3 * weight.max()
        except RuntimeError:
            usable = False
        if not usable:
            # A sink that is seldom visited costs digits: find the peak, and put it there.
            self._lu, weight = pinned(int(pinned(centre, 1e-10)[1].argmax()), 0)
        self.probability = np.maximum(weight, 1e-100) if self._is_process else weight

    def edge_weights(self, field: FieldFunction | np.ndarray) -> np.ndarray:
        """Return field(midpoint) · Δx for each edge. Other methods take these for a field."""
        if not isinstance(field, np.ndarray):
            return np.einsum("ij,ij->i", evaluate(field, self._midpoints), self._jumps)
        if field.shape != self._flux.shape:
            raise InputError(f"This lattice has {len(self._flux)} edges, not {field.shape}.")
        return finite_array("The edge weights", field)

    def _line_integrals(self, field: FieldFunction) -> np.ndarray:
        """Integrate ``field`` along each edge, by two-point Gauss quadrature.

        A gradient then sums to almost zero around each cell, as it does in the continuum.
        """
        offset = self._jumps / np.sqrt(12)
        values = sum(evaluate(field, self._midpoints + sign * offset) for sign in (-1, 1))
        return np.einsum("ij,ij->i", values, self._jumps) / 2

    def force_weights(self) -> np.ndarray:
        """Return the lattice's own thermodynamic force, as one weight for each edge.

        The mean of its current is the lattice's entropy production rate.
        """
        return np.log(self._flows[0] / self._flows[1])

    def cumulants(self, field: FieldFunction | np.ndarray, method: str = "solve") -> Cumulants:
        """The current's long-time ``mean``, scaled ``variance`` and TUR ``bound``.

        ``method`` is "solve" (one sparse solve) or "eigenvalues" (differences of the cumulant
        generating function, which is much slower).
        """
        if method not in ("solve", "eigenvalues"):
            raise InputError(f"method must be 'solve' or 'eigenvalues', not {method!r}.")
        d = self.edge_weights(field)
        if method == "eigenvalues" and d.any():
            tilt = 2e-4 / abs(d).max()
            up, down = self.generating_function(d, tilt), self.generating_function(d, -tilt)
            return Cumulants(float((up - down) / (2 * tilt)), float((up + down) / tilt**2))
        mean, variance = (float(moment.item()) for moment in self._moments(d[:, None]))
        # A gradient leaves only rounding errors, whose ratio means nothing.
        if abs(variance) <= 1e-12 * (self._traffic @ d**2):
            return Cumulants(0.0, 0.0)
        return Cumulants(mean, variance)

    def _moments(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the covariance, per unit time, of n currents.

        ``d`` holds their (edges, n) weights.
        """
        mean = self._flux @ d
        u = self._lu.solve(mean - self._outflow @ d)
        steady = d + u[self.edges[1]] - u[self.edges[0]]
        return mean, steady.T @ (steady * self._traffic[:, None])

    def tilted_matrix(self, field: FieldFunction | np.ndarray, tilt: float) -> sparse.csc_array:
        """The rate matrix with each jump's rate times exp(tilt · d); the diagonal is untouched."""
        exponent = finite("tilt", tilt) * self.edge_weights(field)
        if abs(exponent).max() > 200:
            raise InputError(f"tilt = {tilt:g} overflows on this field. Use a smaller tilt.")
        return self._matrix(self.rates * np.exp([exponent, -exponent]), -self._escape)

    def generating_function(self, field: FieldFunction | np.ndarray, tilt: float) -> float:
        """Return the long-time limit of ln⟨exp(tilt · J)⟩ / τ.

        That is the largest eigenvalue of the tilted matrix.
        """
        matrix = self.tilted_matrix(field, tilt)
        # No eigenvalue exceeds the largest column sum, so the one nearest above it is ours.
        above = matrix.sum(0).max() + 1e-9 * self._escape.min()
        values: Any = eigs(matrix, 1, sigma=above, v0=self.probability, return_eigenvectors=False)
        return float(values[0].real)

    def best_bound(self) -> float:
        """The largest TUR bound of any edge weights.

        Minimising Σ traffic · d² with every site's rate of current equal to 1 has the dual
        min 2 Σ (flow₊ ν_start − flow₋ ν_end)² / traffic over ν with ⟨ν⟩ = 1, which also holds at
        equilibrium.
        """
        root = self._by_site(self._flows / np.sqrt(self._traffic))
        form = root @ root.T
        nu = _factor(form + sparse.diags_array(1e-14 * form.diagonal())).solve(self.probability)
        return 2 * float(np.square(root.T @ (nu / (self.probability @ nu))).sum())


class AlignedLattice(Lattice):
    """A lattice whose sites are axes @ y, with y in the box.

    Without the floor it is no jump process, only central differences of the diffusion. Its
    cumulants then keep a purely second-order error where the drift is strong.
    """

    __init__ = Lattice._build


def check_system(system: object) -> None:
    if not isinstance(system, System):
        raise InputError(
            f"Exact values need one of torchep's systems, such as BeadSpring(), not "
            f"{type(system).__name__}."
        )


def default_box(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Return axes along which D is diagonal, and a box in them that holds the steady state."""
    assert system.diffusion is not None
    dim, root = system.dimensions, np.linalg.cholesky(system.diffusion)
    if isinstance(system, LinearSystem):
        inverse = np.linalg.inv(root)
        variances, principal = np.linalg.eigh(inverse @ system.covariance @ inverse.T)
        return root @ principal, np.outer(np.sqrt(-2 * np.log(_EDGE) * variances), [-1, 1])
    axes = np.eye(dim) if any(system.period) else root
    centre = np.linalg.solve(axes, getattr(system, "_start", np.zeros(dim)))
    box, sites = centre[:, None] + np.array([-1.0, 1.0]), 40
    straight = [i for i, period in enumerate(system.period) if not period]
    for _ in range(80):
        probability = AlignedLattice(system, sites, axes, box).probability.reshape([sites] * dim)
        grow, trim = np.zeros((2, dim, 2))  # for each end, as shares of the side
        for i in straight:
            marginal = np.moveaxis(probability, i, 0).reshape(sites, -1).sum(1)
            marginal /= marginal.max()
            grow[i] = (marginal[[0, -1]] > _EDGE) * (0.15 + marginal[[0, -1]])
            first, last = np.flatnonzero(marginal > _EDGE)[[0, -1]]
            if last - first < 0.7 * sites:
                trim[i] = (first - 2) / (sites - 1), (sites - 3 - last) / (sites - 1)
        if not grow.any() and not trim.any():
            return axes, box
        # Trimming waits until no wall holds the density back.
        box = box + (grow if grow.any() else -trim) * [-1, 1] * np.diff(box)
    raise Unavailable(
        "No box holds this system's steady state: it is unstable or unconfined, or its drift far "
        "outweighs its noise. Give angles their period, or pass a box to Lattice."
    )


def _factor(matrix: Any, pivoting: bool = False) -> SuperLU:
    """Factorise ``matrix``. One that is diagonally dominant or definite needs no pivoting."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.001 if pivoting else 0,
        options={"SymmetricMode": True},
    )
