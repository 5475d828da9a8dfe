"""Linear systems, dx = A x dt + √(2D) dW, whose steady state is Gaussian.

covariance   A C + C Aᵀ + 2D = 0
force        F(x) = (D⁻¹A + C⁻¹) x
rate         S = ⟨F·D F⟩ = Tr(Aᵀ D⁻¹ A C − C⁻¹ D)
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor, nn

from torchep.devices import full_precision
from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_DIMENSIONS
from torchep.modules import PreciseModule
from torchep.systems.base import Piece, Run, Sampled, System, positions
from torchep.systems.parameters import diffusion_matrix, finite, finite_array, one_each
from torchep.systems.scan import Scan

# Values in a piece: few enough to stay in the processor's cache.
_PIECE = 2**19


class LinearForce(PreciseModule):
    """The field ``matrix @ x``, computed in the precision and on the device of x."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__()
        self.matrix = nn.Buffer(torch.tensor(matrix))

    def forward(self, x: Tensor) -> Tensor:
        return positions(x, len(self.matrix)) @ self.matrix.to(x).T


class LinearSystem(System):
    """A diffusion under linear forces, dx = A x dt + √(2D) dW, which is simulated exactly.

    Its steady state is Gaussian, with the covariance C that solves A C + C Aᵀ + 2D = 0, and its
    entropy production rate is S = Tr(Aᵀ D⁻¹ A C − C⁻¹ D). The rate is zero if D⁻¹A is symmetric,
    which is detailed balance. ``simulate`` returns (batch, steps, dim) positions in the steady
    state, with no error from the time step.

    Args:
        drift: the matrix A, symmetric or not. Its eigenvalues must have negative real parts.
        diffusion: D, as one number, its diagonal, or a symmetric positive definite matrix.

    Attributes:
        drift_matrix: A.
        covariance: the steady state's covariance C.

    A trap of unit stiffness that also turns the particle at the angular speed ω has S = 2ω²:

    >>> import torchep
    >>> trap = torchep.LinearSystem([[-1, -3], [3, -1]], diffusion=1.0)
    >>> round(trap.entropy_production, 6)
    18.0
    """

    diffusion: np.ndarray
    entropy_production: float
    _methods = ("exact", "euler")

    def __init__(self, drift: Any, diffusion: Any) -> None:
        matrix = finite_array("drift", drift)
        if matrix.ndim != 2 or not 1 <= len(matrix) == matrix.shape[1] <= MAX_DIMENSIONS:
            raise InputError(
                f"drift must be a square matrix of 1 to {MAX_DIMENSIONS} rows, but it has shape "
                f"{matrix.shape}."
            )
        self.dimensions, self.period = len(matrix), (None,) * len(matrix)
        self.drift_matrix, self.diffusion = matrix, diffusion_matrix(diffusion, len(matrix))
        # The algebra is done in y = root⁻¹ x, where D = 1 and the units have dropped out.
        self._root = np.linalg.cholesky(self.diffusion)
        self._inverse = linalg.solve_triangular(self._root, np.eye(len(matrix)), lower=True)
        self._drift = a = self._inverse @ matrix @ self._root
        self._rates = np.linalg.eigvals(a)
        if (growth := self._rates.real.max()) >= -1e-13 * abs(self._rates).max():
            raise InputError(
                f"The system is unstable and has no steady state: its drift matrix has an "
                f"eigenvalue of real part {growth:.3g}. Every real part must be clearly below "
                "zero; check the signs in dx = A x dt."
            )
        self._covariance = _symmetric(lyapunov(a, 2 * np.eye(len(a))))
        self.covariance = _symmetric(self._root @ self._covariance @ self._root.T)
        # A C + 1 solves an equation of its own, which has no cancellation near equilibrium.
        skew = np.where(abs(a - a.T) > 1e-13 * abs(a).max(), a - a.T, 0)
        circulation = lyapunov(a, skew)
        force = np.linalg.solve(self._covariance, circulation.T).T
        self.entropy_production = abs(float((force * circulation).sum()))
        self._force = self._inverse.T @ force @ self._inverse
        for array in (self.drift_matrix, self.diffusion, self.covariance):
            array.setflags(write=False)

    @full_precision()
    def drift(self, x: Tensor) -> Tensor:
        return positions(x, self.dimensions) @ x.new_tensor(self.drift_matrix).T

    def force(self) -> LinearForce:
        return LinearForce(self._force)

    @full_precision()
    def density(self, x: Tensor) -> Tensor:
        root = np.linalg.cholesky(self.covariance)
        z = positions(x, self.dimensions) @ x.new_tensor(np.linalg.inv(root)).T
        log_volume = float(np.log(math.sqrt(2 * math.pi) * root.diagonal()).sum())
        return (-z.square().sum(-1) / 2 - log_volume).exp()

    def _pieces(self, run: Run) -> Iterator[Piece]:
        step, kick, steady, *_ = (self._euler if run.method == "euler" else self._sampled)(run.dt)
        run.check_range(self.covariance.diagonal())
        return gaussian_pieces(step, kick, steady, self._root, run)

    def _sampled(self, dt: float) -> Sampled:
        """Return the exact rule from frame to frame, in the coordinates y where D = 1."""
        step, kick = propagator(self._drift, 2 * np.eye(self.dimensions), self._covariance, dt)
        return Sampled(step, kick, self._covariance, self._root)

    def _euler(self, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the propagator and the noise's and steady covariances of Euler's scheme.

        Its steady state differs from the true one at first order in dt.
        """
        limit = (-2 * self._rates.real / abs(self._rates) ** 2).min()
        if dt >= limit * (1 - 1e-9):
            raise InputError(
                f"Euler's scheme is unstable at dt = {dt:g} for this system. Use a dt well below "
                f"{limit:.3g}, or the method 'exact', which is right at any dt."
            )
        one = np.eye(self.dimensions)
        # Cayley's transform turns C = M C Mᵀ + 2 dt into a continuous Lyapunov equation.
        half = np.linalg.inv(one + self._drift * dt / 2)
        return one + self._drift * dt, 2 * dt * one, lyapunov(half @ self._drift, 2 * half @ half.T)


class BeadSpring(LinearSystem):
    """A chain of beads on springs between two walls, each bead in its own heat bath.

    Heat flows along the springs from the hot end to the cold one. For two beads with equal springs
    k and frictions γ, the rate is S = k (T_h − T_c)² / (4 γ T_h T_c). ``simulate`` returns the
    (batch, steps, beads) displacements. This is the model of Li, Horowitz, Gingrich and Fakhri,
    Nat. Commun. 10, 1666 (2019).

    Args:
        beads: how many.
        t_hot, t_cold: k_B T of the first and last beads; it ramps linearly between them.
        spring: the stiffness between neighbours.
        wall_spring: the stiffness at the two walls; by default ``spring``.
        friction: one value, or one for each bead.
        temperatures: k_B T of every bead, in place of the ramp.

    >>> import torchep
    >>> beads = torchep.BeadSpring(t_hot=250, t_cold=25)
    >>> round(beads.entropy_production, 6), (250 - 25) ** 2 / (4 * 250 * 25)
    (2.025, 2.025)
    >>> beads.simulate(steps=1000, dt=0.01, batch=4).shape
    torch.Size([4, 1000, 2])
    """

    def __init__(
        self,
        beads: int = 2,
        t_hot: float = 250.0,
        t_cold: float = 25.0,
        spring: float = 1.0,
        wall_spring: float | None = None,
        friction: float | Sequence[float] = 1.0,
        temperatures: Sequence[float] | None = None,
    ) -> None:
        beads = whole("beads", beads, 1, MAX_DIMENSIONS)
        ramp = np.linspace(positive("t_hot", t_hot), positive("t_cold", t_cold), beads)
        baths = ramp if temperatures is None else one_each("temperatures", temperatures, beads)
        frictions = one_each("friction", friction, beads)
        positive("Every temperature", float(baths.min()))
        positive("friction", float(frictions.min()))
        springs = np.full(beads + 1, finite("spring", spring))
        if springs[0] < 0:
            raise InputError(f"spring must be zero or more, not {spring!r}.")
        springs[[0, -1]] = positive("wall_spring", spring if wall_spring is None else wall_spring)
        inner = np.diag(springs[1:-1], 1)
        stiffness = np.diag(springs[:-1] + springs[1:]) - inner - inner.T
        super().__init__(-stiffness / frictions[:, None], baths / frictions)


def propagator(
    a: np.ndarray, noise: np.ndarray, steady: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(A dt), and the covariance that white noise of strength ``noise`` adds in dt."""
    if np.linalg.norm(a, 1) * dt > 1:
        # Past a thousand relaxation times nothing is left, and expm may overflow.
        step = linalg.expm(a * min(dt, -1e3 / np.linalg.eigvals(a).real.max()))
        return step, steady - step @ steady @ step.T
    # That difference cancels at small dt; Van Loan's block exponential does not.
    dim, size = len(a), noise.max()
    both = linalg.expm(np.block([[a * dt, noise / size], [np.zeros_like(a), -a.T * dt]]))
    step = both[:dim, :dim]
    return step, size * dt * both[:dim, dim:] @ step.T


def gaussian_pieces(
    step: np.ndarray, kick: np.ndarray, steady: np.ndarray, root: np.ndarray, run: Run
) -> Iterator[Piece]:
    """Simulate x = root y, where y′ = step y + noise. ``root`` is lower triangular."""
    dim = len(step)
    inverse = linalg.solve_triangular(root, np.eye(dim), lower=True)
    sizes = np.sqrt((root @ steady * root).sum(1))
    scan = Scan(root @ step @ inverse, root @ _square_root(kick), sizes, run)
    spread = run.tensor((root @ _square_root(steady)).T)
    frames = min(run.steps, _PIECE // (dim * scan.block) * scan.block)
    tracks = _PIECE // (dim * frames)
    for track in range(0, run.batch, tracks):
        state = run.normal(min(tracks, run.batch - track), dim) @ spread
        for frame in range(0, run.steps, frames):
            count = min(frames, run.steps - frame)
            # Drawing whole blocks spares the scan a padded copy.
            x = scan(run.normal(len(state), count + -count % scan.block, dim), state)
            state = x[:, -1]
            yield Piece(track, frame, x[:, :count])


def lyapunov(a: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return the X that solves A X + X Aᵀ + Q = 0."""
    balanced, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
    scales = np.outer(scale, scale)
    return scales * linalg.solve_continuous_lyapunov(balanced, -q / scales)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric square root, which is the same with every LAPACK.

    A root made of eigenvectors is not, so a seed would give other tracks on another machine.
    """
    values, vectors = np.linalg.eigh(_symmetric(covariance))
    return vectors * np.sqrt(values.clip(0)) @ vectors.T
