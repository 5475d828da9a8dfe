"""Particles with inertia, of which as a rule only the positions are recorded.

    dx = v dt,   m dv = (f(x) − γ v) dt + √(2 γ T) dW

The rate is the heat that each bath receives, over its temperature: S = Σ γ (⟨v²⟩ / T − 1 / m).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor

from torchep.data.conversion import checked_periods
from torchep.devices import widest_float
from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_DIMENSIONS
from torchep.systems.base import Piece, Run, Sampled, System
from torchep.systems.linear import gaussian_pieces, lyapunov, propagator
from torchep.systems.parameters import finite, finite_array, one_each

PerCoordinate = float | Sequence[float]
# Values held at once: in the tracks that advance together, and in a piece.
_STATE, _PIECE = 2**15, 2**21
_MAX_SUBSTEPS = 10**6
# The ring's integration step and its burn-in, in units of its fastest and its slowest time.
_STEP, _RELAXATIONS = 0.1, 30
# The Hermite functions of the velocity in the ring's successive expansions, and their agreement.
_TERMS, _AGREEMENT = (40, 60, 90, 135, 200), 1e-6


class _Inertial(System):
    """A system with inertia. Each coordinate has its own mass, friction and temperature."""

    diffusion = None

    def __init__(self, dimensions: int, temperature: Any, friction: Any, mass: Any) -> None:
        self.dimensions = whole("dimensions", dimensions, 1, MAX_DIMENSIONS // 2)
        self.temperature = _positive_each("temperature", temperature, self.dimensions)
        self.friction = _positive_each("friction", friction, self.dimensions)
        self.mass = _positive_each("mass", mass, self.dimensions)

    def drift(self, x: Tensor) -> Tensor:
        raise InputError("With inertia, the position alone does not fix the drift.")


class InertialLinearSystem(_Inertial):
    """A particle with inertia under linear forces: m dv = (K x − γ v) dt + √(2 γ T) dW.

    ``simulate`` is exact at any dt. It returns (batch, steps, dim) positions and hides the
    velocities, so the data has memory. The rate is the heat that each coordinate's bath receives,
    over its temperature: S = Σ γ (⟨v²⟩ / T − 1 / m).

    Args:
        force: the matrix K. An antisymmetric part drives the particle round.
        temperature, friction, mass: k_B T, γ and m, as one number or one for each coordinate.
        velocities: record those too, in dim more columns. ``parity`` is then that for ``estimate``.

    With m = γ = 1, a unit trap with the rotating force ε has S = 2ε² / (1 − ε²):

    >>> import torchep
    >>> trap = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]])
    >>> round(trap.entropy_production, 4)
    0.6667
    """

    entropy_production: float
    _methods = ("exact",)

    def __init__(
        self,
        force: Any,
        temperature: PerCoordinate = 1.0,
        friction: PerCoordinate = 1.0,
        mass: PerCoordinate = 1.0,
        *,
        velocities: bool = False,
    ) -> None:
        matrix = finite_array("force", force)
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise InputError(f"force must be a square matrix, but it has shape {matrix.shape}.")
        super().__init__(len(matrix), temperature, friction, mass)
        n = self.dimensions
        if velocities:
            self.dimensions, self.parity = 2 * n, (1,) * n + (-1,) * n
        self.period = (None,) * self.dimensions
        # The state is (x, v) in thermal speeds and in what they cover in a friction time.
        speed, rate = np.sqrt(self.temperature / self.mass), self.friction / self.mass
        self._seen = np.diag(np.append(speed / rate, speed))[: self.dimensions]
        pull = matrix * (speed / rate) / (self.mass * speed)[:, None]
        self._drift = np.block([[np.zeros((n, n)), np.diag(rate)], [pull, -np.diag(rate)]])
        self._noise = np.diag(np.append(np.zeros(n), 2 * rate))
        rates = np.linalg.eigvals(self._drift)
        if rates.real.max() >= -1e-13 * abs(rates).max():
            raise InputError(
                "The system is unstable and has no steady state. The force must pull back to the "
                "origin, and the friction must outweigh its rotating part."
            )
        self._covariance = lyapunov(self._drift, self._noise)
        heat = float(rate @ (self._covariance.diagonal()[n:] - 1))
        self.entropy_production = heat if heat > 1e-10 * rate.sum() else 0.0

    def _sampled(self, dt: float) -> Sampled:
        step, kick = propagator(self._drift, self._noise, self._covariance, dt)
        return Sampled(step, kick, self._covariance, self._seen)

    def _pieces(self, run: Run) -> Iterator[Piece]:
        step, kick, steady, seen = self._sampled(run.dt)
        run.check_range((seen @ steady @ seen.T).diagonal())
        # The noise in a position is of order dt^(3/2), which float32 sums would round away.
        wide = replace(run, dtype=widest_float(run.device))
        for track, frame, state in gaussian_pieces(step, kick, steady, np.eye(len(step)), wide):
            yield Piece(track, frame, (state @ wide.tensor(seen.T)).to(run.dtype))


class InertialLangevinSystem(_Inertial):
    """A particle with inertia under your own force: m dv = (force(x) − γ v) dt + √(2 γ T) dW.

    ``simulate`` integrates by the BAOAB scheme of Leimkuhler and Matthews, and discards the
    burn-in. It returns (batch, steps, dim) positions and hides the velocities, so the data has
    memory. The rate has no closed form, and ``entropy_production`` is None.

    Args:
        force: maps a (batch, dim) tensor to (batch, dim).
        dimensions: the number of coordinates.
        temperature, friction, mass: k_B T, γ and m, as one number or one for each coordinate.
        burn_in: the time to discard after a start at the origin: ten relaxation times or more.
        max_step: the longest integration step, well below the period of the fastest oscillation.
        period: as for ``LangevinSystem``.

    In a trap of stiffness k, equipartition gives the variance T / k:

    >>> import torchep
    >>> trap = torchep.InertialLangevinSystem(lambda x: -2 * x, 1, burn_in=20, max_step=0.1)
    >>> print(f"{trap.simulate(steps=100, dt=0.2, batch=1000).var():.1f}")
    0.5
    """

    _methods = ("baoab",)

    def __init__(
        self,
        force: Callable[[Tensor], Tensor],
        dimensions: int,
        temperature: PerCoordinate = 1.0,
        friction: PerCoordinate = 1.0,
        mass: PerCoordinate = 1.0,
        *,
        burn_in: float,
        max_step: float,
        period: float | Sequence[float | None] | None = None,
    ) -> None:
        if not callable(force):
            raise InputError(
                "force must be a function of a (batch, dim) tensor. For a matrix, use "
                "InertialLinearSystem."
            )
        super().__init__(dimensions, temperature, friction, mass)
        self.period, self._force = checked_periods(period, self.dimensions), force
        self._burn_in, self._max_step = positive("burn_in", burn_in), positive("max_step", max_step)

    def _pieces(self, run: Run) -> Iterator[Piece]:
        substeps = max(1, math.ceil(run.dt / self._max_step - 1e-9))
        h = run.dt / substeps
        if max(substeps, self._burn_in / h / 100) > _MAX_SUBSTEPS:
            raise InputError(
                f"dt = {run.dt:g} would take too many integration steps, for a frame or for the "
                f"burn-in. Use a dt near {self._max_step:.3g}, in the system's own units."
            )
        wide = replace(run, dtype=widest_float(run.device))
        periods = wide.tensor(np.array([period or 0.0 for period in self.period]))
        tracks = _STATE // self.dimensions
        for track in range(0, run.batch, tracks):
            count = min(tracks, run.batch - track)
            states = self._states(count, h, wide)
            for _ in range(math.ceil(self._burn_in / h)):
                next(states)
            frames = min(_PIECE // (count * self.dimensions), 2**12)
            for frame in range(0, run.steps, frames):
                values = periods.new_empty(min(frames, run.steps - frame), count, self.dimensions)
                for row in values:
                    for _ in range(substeps):
                        x = next(states)
                    row.copy_(x)
                if run.device.type != "meta" and not values.sum().isfinite():
                    raise InputError(
                        "The simulation diverged. Either the system is unstable, or the "
                        f"integration step {h:.3g} is too long: lower max_step."
                    )
                values = values.remainder(periods).where(periods > 0, values)
                yield Piece(track, frame, values.transpose(0, 1).to(run.dtype))

    def _states(self, tracks: int, h: float, run: Run) -> Iterator[Tensor]:
        """Yield the positions after each step. Two half kicks in a row are given as one."""
        kept = np.exp(-self.friction * h / self.mass)
        speed = np.sqrt(self.temperature / self.mass)
        decay, noise, push = map(run.tensor, (kept, speed * np.sqrt(1 - kept**2), h / self.mass))
        v = run.normal(tracks, self.dimensions) * run.tensor(speed)
        x = torch.zeros_like(v)
        if not isinstance(f := self._force(x), Tensor) or f.shape != x.shape:
            raise InputError(
                f"force must return a tensor of its argument's shape, {tuple(x.shape)}."
            )
        while True:
            v.addcmul_(self._force(x), push)
            x = x.add(v, alpha=h / 2)
            v.mul_(decay).addcmul_(run.normal(*v.shape), noise)
            yield x.add_(v, alpha=h / 2)


class InertialRing(InertialLangevinSystem):
    """A particle with inertia on a ring of length 2π, under the force drive + amplitude · sin x.

    The drive's work ends as heat, so the rate is drive · ⟨v⟩ / T. The mean velocity comes from
    Kramers' equation, expanded in Fourier modes of x and Hermite functions of v.
    ``entropy_production`` is None if that expansion does not converge. ``simulate`` returns (batch,
    steps, 1) angles in [0, 2π), and hides the velocities.

    On a flat ring ⟨v⟩ = drive / friction, so S = drive² / (friction · T):

    >>> import torchep
    >>> round(torchep.InertialRing(drive=1, amplitude=0, temperature=0.5).entropy_production, 4)
    2.0
    """

    def __init__(
        self,
        drive: float = 1.0,
        amplitude: float = 1.5,
        temperature: float = 0.5,
        friction: float = 1.0,
        mass: float = 1.0,
    ) -> None:
        f, a = finite("drive", drive), finite("amplitude", amplitude)
        t, g, m = map(positive, ("temperature", "friction", "mass"), (temperature, friction, mass))
        fastest = g / m + math.sqrt((abs(a) + t) / m) + abs(f) / g
        super().__init__(
            lambda x: f + a * x.sin(),
            1,
            t,
            g,
            m,
            burn_in=_RELAXATIONS * max(m / g, g / (abs(a) + abs(f) + t)),
            max_step=_STEP / fastest,
            period=2 * math.pi,
        )
        speed, before = math.sqrt(t / m), math.inf
        for terms in _TERMS:
            velocity = _mean_velocity(f / t, a / t, g / (m * speed), terms)
            if abs(velocity - before) <= _AGREEMENT * abs(velocity) + 1e-14:
                self.entropy_production = abs(f * velocity) * speed / t
                break
            before = velocity


def _mean_velocity(drive: float, amplitude: float, friction: float, terms: int) -> float:
    """Return ⟨v⟩ on the ring, in units where m = T = 1.

    With c_n(x) the coefficient of the n-th normalised Hermite function, the steady state obeys

        √(n+1) c′_(n+1) + √n (c′_(n−1) − f c_(n−1)) + n γ c_n = 0,   and ⟨v⟩ = ∫ c₁ / ∫ c₀.
    """
    modes = terms // 2
    size = 2 * modes + 1
    derivative = sparse.diags_array(1j * np.arange(-modes, modes + 1))
    sine = (sparse.eye_array(size, k=-1) - sparse.eye_array(size, k=1)) / 2j
    force = drive * sparse.eye_array(size) + amplitude * sine
    lower = sparse.diags_array(np.sqrt(np.arange(1, terms)), offsets=1)
    operator = sparse.kron(lower, derivative) + sparse.kron(lower.T, derivative - force)
    operator += friction * sparse.kron(lower.T @ lower, sparse.eye_array(size))
    # The equation for ∫ c₀ is empty, so the normalisation takes its place.
    unit = np.eye(1, terms * size, modes)[0]
    return float(spsolve((operator + sparse.diags_array(unit)).tocsc(), unit)[size + modes].real)


def _positive_each(name: str, value: Any, count: int) -> np.ndarray:
    values = one_each(name, value, count)
    positive(name, float(values.min()))
    return values
