"""Systems of many like units, whose frames have the shape of a layout."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchep.data.neighbours import tree_of
from torchep.devices import to_host
from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_DIMENSIONS, MAX_UNITS
from torchep.systems.base import Piece, Run, System
from torchep.systems.linear import LinearSystem
from torchep.systems.parameters import finite, finite_array

_PIECE = 2**19


class TwoFields(System):
    """Two fields that turn into each other, on a ring or a torus of sites.

        ∂φ = (∇² − 1) φ − α ψ + noise,    ∂ψ = (∇² − 1) ψ + α φ + noise,

    with white noise of D = 1 per unit of volume. For a uniform α, the rate is Σ 2α² / (1 + q²) over
    the lattice's modes. See Seara, Machta and Murrell, Nat. Commun. 12, 392 (2021). ``simulate``
    returns (batch, steps, 2, *sites) values, for ``estimate`` with ``layout="grid"``.

    Args:
        sites: their number on a ring, or along each of two axes.
        spacing: the distance between neighbouring sites.
        alpha: α, as one number, or one for each of up to 512 sites.

    Three sites at unit spacing have q² = 0, 3 and 3, so the rate is 3α²:

    >>> import torchep
    >>> ring = torchep.TwoFields(sites=3, spacing=1, alpha=2)
    >>> round(ring.entropy_production, 6), ring.simulate(steps=100, dt=0.01).shape
    (12.0, torch.Size([1, 100, 2, 3]))
    """

    layout = "grid"
    _methods = ("exact",)

    def __init__(self, sites: Any = 128, spacing: float = 0.1, alpha: Any = 7.5) -> None:
        given = np.atleast_1d(np.asarray(sites, object)).tolist()
        space = tuple(whole("sites", n, 3, MAX_UNITS) for n in given)
        if len(space) not in (1, 2) or math.prod(space) > MAX_UNITS:
            raise InputError(f"sites must be one or two numbers, of up to {MAX_UNITS:,} in all.")
        self._spacing, self._alpha = positive("spacing", spacing), finite_array("alpha", alpha)
        self._frame, self.dimensions, self.diffusion = (2, *space), 2 * math.prod(space), None
        self.period = tuple(n * self._spacing for n in space)
        self._noise = self._spacing ** -len(space)
        waves = np.meshgrid(*(np.arange(n) / n for n in space), indexing="ij")
        self._rates = 1 + sum((2 * np.sin(np.pi * k) / self._spacing) ** 2 for k in waves)
        self._dense = None
        if self._alpha.ndim == 0:
            self.entropy_production = float(np.sum(2 * self._alpha**2 / self._rates))
        elif self._alpha.shape == space and self.dimensions <= MAX_DIMENSIONS:
            unit = torch.eye(self.dimensions, dtype=torch.float64, device="cpu")
            matrix = self.drift(unit.reshape(-1, *self._frame)).flatten(1).T
            self._dense = LinearSystem(matrix, self._noise)
            self.entropy_production = self._dense.entropy_production
        else:
            raise InputError(
                f"alpha must be one number, or have the shape {space} of the sites if there are at "
                f"most {MAX_DIMENSIONS // 2}; not the shape {self._alpha.shape}."
            )

    def drift(self, x: Tensor) -> Tensor:
        """The drift of (..., 2, *sites) frames."""
        axes = range(1 - len(self._frame), 0)
        bends = sum(x.roll(1, axis) + x.roll(-1, axis) - 2 * x for axis in axes)
        phi, psi = x.unbind(-len(self._frame))
        turning = torch.stack([-psi, phi], -len(self._frame)) * x.new_tensor(self._alpha)
        return bends / self._spacing**2 - x + turning

    def _pieces(self, run: Run) -> Iterator[Piece]:
        if self._dense is not None:
            yield from self._dense._pieces(run)
            return
        # Each Fourier mode of φ + iψ decays and turns on its own. White noise is white there too.
        space, axes = self._frame[1:], list(range(1 - len(self._frame), 0))
        decay = np.exp((1j * self._alpha - self._rates) * run.dt)
        factor = torch.complex(run.tensor(decay.real), run.tensor(decay.imag))
        steady = np.sqrt(self._noise / self._rates)
        kick = run.tensor(steady * np.sqrt(-np.expm1(-2 * self._rates * run.dt)))
        modes = torch.view_as_complex(run.normal(run.batch, *space, 2)) * run.tensor(steady)
        size = max(_PIECE // (run.batch * self.dimensions), 1)
        for start in range(0, run.steps, size):
            noise = run.normal(min(size, run.steps - start), run.batch, *space, 2)
            frames = torch.view_as_complex(noise) * kick
            for frame in frames:
                modes = frame.addcmul_(factor, modes)
            z = torch.fft.ifftn(frames, dim=axes, norm="ortho")
            yield Piece(0, start, torch.stack([z.real, z.imag], 2).transpose(0, 1).flatten(2))


class _SoftParticles(System):
    """Particles in a periodic square, with the energy U = Σ k exp(−r² / 2) over the pairs.

    Inside, the particles of all tracks are numbered in one sequence, along the last axis.
    """

    layout = "particles"
    _methods = ("heun",)
    # The force is a ten-thousandth of its peak at this distance. The list of pairs reaches further.
    _CUTOFF, _SKIN = 4.8, 1.6
    # Times for a step of the integrator, and for forgetting the start.
    _LONGEST_STEP, _SETTLING = 0.01, 3.0
    # The rate is sampled from so many particles, for so long.
    _SAMPLED, _SAMPLING = 1000, 15.0

    def __init__(self, particles: int, density: float, k: float, values: int, pace: float) -> None:
        """A particle has so many ``values``. The integrator's steps are shortened by ``pace``."""
        count, self._density = (
            whole("particles", particles, 2, MAX_UNITS),
            positive("density", density),
        )
        self._side, self._k, self._pace = math.sqrt(count / self._density), k, pace
        self._frame, self.dimensions, self.diffusion = (count, values), values * count, None
        self.period = (self._side, self._side)

    @abstractmethod
    def _moved(self, x: Tensor, push: Tensor) -> Tensor:
        """Return the drift of (values, n) x, on which the (2, n) forces −∇U ``push``."""

    def drift(self, x: Tensor) -> Tensor:
        """The drift of (..., particles, values) frames."""
        frames = x.reshape(-1, *self._frame)
        return self._drift(frames.flatten(0, 1).T, *self._pairs(frames, 0.0)).T.reshape(x.shape)

    def _sampled_drifts(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield (batch, particles, values) frames of the steady state, with their drift."""
        x = self.simulate(int(self._SAMPLING / 0.1), 0.1, self._SAMPLED // self._frame[0])
        return ((frames, self.drift(frames)) for frames in x.unbind(1))

    def _pairs(self, x: Tensor, skin: float) -> tuple[Tensor, Tensor]:
        """Return the indices of the particles in each near pair of (batch, particles, values) x."""
        reach = (self._CUTOFF + skin) * bool(self._k)
        found = [
            tree_of(points, np.array(self.period)).query_pairs(reach, output_type="ndarray")
            + track * len(points)
            for track, points in enumerate(to_host(x[..., :2]))
        ]
        i, j = torch.as_tensor(np.concatenate(found).T.copy(), device=x.device)
        return i, j

    def _drift(self, x: Tensor, i: Tensor, j: Tensor) -> Tensor:
        r = torch.stack([axis.index_select(0, i) - axis.index_select(0, j) for axis in x[:2]])
        r -= self._side * (r / self._side).round()
        r *= self._k * torch.exp2((r[0] ** 2 + r[1] ** 2).clamp(max=100) * (-math.log2(math.e) / 2))
        push = x.new_zeros(2, x.shape[1])
        push.scatter_add_(1, i.expand_as(r), r).scatter_add_(1, j.expand_as(r), -r)
        return self._moved(x, push)

    def _pieces(self, run: Run) -> Iterator[Piece]:
        (count, values), longest = self._frame, self._LONGEST_STEP / self._pace
        longest /= max(self._density, 1)
        periods = np.array([*self.period, math.tau][:values])[:, None]
        # A normal deviate's distribution function is uniform.
        x = run.tensor(special.ndtr(to_host(run.normal(values, run.batch * count))) * periods)
        listed, pairs, box = x + math.inf, (x, x), run.tensor(periods)

        def advance(duration: float) -> None:
            nonlocal x, listed, pairs
            steps = math.ceil(duration / longest)
            for _ in range(steps):
                h = duration / steps
                if not (x - listed)[:2].square().sum(0).max() < (self._SKIN / 2) ** 2:
                    listed = x = x % box
                    pairs = self._pairs(x.T.reshape(run.batch, count, values), self._SKIN)
                kicked = x + math.sqrt(2 * h) * run.normal(*x.shape)
                first = self._drift(x, *pairs)
                x = kicked + (first + self._drift(kicked + h * first, *pairs)) * (h / 2)

        advance(self._SETTLING)
        size = max(_PIECE // (run.batch * self.dimensions), 1)
        for start in range(0, run.steps, size):
            frames = []
            for _ in range(min(size, run.steps - start)):
                advance(run.dt)
                frames.append((x % box).T.reshape(run.batch, -1))
            yield Piece(0, start, torch.stack(frames, 1))


class OddParticles(_SoftParticles):
    """Soft particles in a periodic square, whose repulsion also pushes sideways.

        dx = −(1 + ε R) ∇U dt + √2 dW,    U = Σ 4 exp(−r² / 2) over the pairs,

    with R the quarter turn. The density is e^(−U) for any ε, and the rate is ε² ⟨|∇U|²⟩. That mean
    is sampled at equilibrium, to about 1%. ``simulate`` returns (batch, steps, particles, 2)
    positions, for ``estimate`` with ``layout="particles"``. They lie in the box, whose side is the
    ``period``.

    Args:
        particles: their number.
        density: particles per unit area.
        epsilon: ε, the sideways force over the repulsion.

    >>> import torchep
    >>> gas = torchep.OddParticles(particles=16, density=1.0)
    >>> gas.period, gas.simulate(steps=10, dt=0.01).shape
    ((4.0, 4.0), torch.Size([1, 10, 16, 2]))
    """

    def __init__(self, particles: int = 100, density: float = 1.0, epsilon: float = 0.5) -> None:
        self._epsilon = finite("epsilon", epsilon)
        super().__init__(particles, density, 4, 2, math.hypot(1, self._epsilon))

    @cached_property
    def entropy_production(self) -> float:  # type: ignore[override]
        if self._epsilon == 0:
            return 0.0
        # A larger system has the same rate for each particle.
        still = OddParticles(min(self._frame[0], self._SAMPLED), self._density, 0.0)
        squares = [drift.square().sum(-1).mean() for _, drift in still._sampled_drifts()]
        return self._epsilon**2 * self._frame[0] * float(torch.stack(squares).mean())

    def _moved(self, x: Tensor, push: Tensor) -> Tensor:
        return push + self._epsilon * torch.stack([-push[1], push[0]])


class ActiveParticles(_SoftParticles):
    """Active Brownian particles in a periodic square, which swim along e = (cos θ, sin θ).

        dx = (v e − ∇U) dt + √2 dW,    dθ = ω dt + √2 dW′,    U = Σ k exp(−r² / 2) over the pairs.

    Headings are even under time reversal, so each particle has the rate v ⟨v − e · ∇U⟩ + ω². That
    is exact for free particles, and otherwise the mean is sampled, to about 0.5%. ``simulate``
    returns (batch, steps, particles, 3) values: x, y and θ. Pass them through ``read``, which takes
    the ``headings``. The box's side is the ``period``.

    Args:
        particles: their number.
        density: particles per unit area.
        speed: v.
        repulsion: k, which is 0 for free particles.
        torque: ω, the rate at which chiral particles turn.

    >>> import torchep
    >>> free = torchep.ActiveParticles(particles=10, speed=3, repulsion=0)
    >>> x = free.simulate(steps=100, dt=0.01)
    >>> data = torchep.read(x[..., :2], dt=0.01, layout="particles", headings=x[..., 2])
    >>> free.entropy_production, data.names
    (90.0, ('x1', 'x2', 'heading'))
    """

    def __init__(
        self,
        particles: int = 50,
        density: float = 0.05,
        speed: float = 4.0,
        repulsion: float = 20.0,
        torque: float = 0.0,
    ) -> None:
        self._speed, self._torque = finite("speed", speed), finite("torque", torque)
        if (k := finite("repulsion", repulsion)) < 0:
            raise InputError(f"repulsion must be 0 or more, not {repulsion!r}.")
        super().__init__(particles, density, k, 3, max(1, k / 20, abs(speed) / 5, abs(torque) / 5))

    @cached_property
    def entropy_production(self) -> float:  # type: ignore[override]
        count, v, along = self._frame[0], self._speed, self._speed
        if v and self._k:
            few = ActiveParticles(
                min(count, self._SAMPLED), self._density, v, self._k, self._torque
            )
            speeds = [
                (drift[..., 0] * x[..., 2].cos() + drift[..., 1] * x[..., 2].sin()).mean()
                for x, drift in few._sampled_drifts()
            ]
            along = float(torch.stack(speeds).mean())
        return count * (v * along + self._torque**2)

    def _moved(self, x: Tensor, push: Tensor) -> Tensor:
        swimming = self._speed * torch.stack([x[2].cos(), x[2].sin()])
        return torch.cat([push + swimming, torch.full_like(x[2:], self._torque)])
