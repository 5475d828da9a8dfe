"""Systems of many like units, whose frames have the shape of a layout."""

import math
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


class OddParticles(System):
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

    layout = "particles"
    _methods = ("heun",)
    # The force is a ten-thousandth of its peak at this distance. The list of pairs reaches further.
    _CUTOFF, _SKIN = 4.8, 1.6
    # Times for a step of the integrator, and for forgetting the start.
    _LONGEST_STEP, _SETTLING = 0.01, 3.0
    # The rate is sampled from so many particles, for so long.
    _SAMPLED, _SAMPLING = 1000, 15.0

    def __init__(self, particles: int = 100, density: float = 1.0, epsilon: float = 0.5) -> None:
        count = whole("particles", particles, 2, MAX_UNITS)
        self._epsilon, self._density = finite("epsilon", epsilon), positive("density", density)
        self._side = math.sqrt(count / self._density)
        self._frame, self.dimensions, self.diffusion = (count, 2), 2 * count, None
        self.period = (self._side, self._side)

    @cached_property
    def entropy_production(self) -> float:  # type: ignore[override]
        if self._epsilon == 0:
            return 0.0
        # A larger system has the same rate for each particle.
        count = min(self._frame[0], self._SAMPLED)
        still = OddParticles(count, self._density, 0.0)
        x = still.simulate(int(self._SAMPLING / 0.1), 0.1, self._SAMPLED // count)
        squares = [still.drift(frames).square().sum(-1).mean() for frames in x.unbind(1)]
        return self._epsilon**2 * self._frame[0] * float(torch.stack(squares).mean())

    def drift(self, x: Tensor) -> Tensor:
        """The drift of (..., particles, 2) frames."""
        frames = x.reshape(-1, *self._frame)
        forces = self._forces(frames.flatten(0, 1).T, *self._pairs(frames, 0.0))
        return forces.T.reshape(x.shape)

    def _pairs(self, x: Tensor, skin: float) -> tuple[Tensor, Tensor]:
        """Return the indices of the particles in each near pair of (batch, particles, 2) x.

        The particles of all tracks are numbered in one sequence.
        """
        found = [
            tree_of(points, np.array(self.period)).query_pairs(
                self._CUTOFF + skin, output_type="ndarray"
            )
            + track * len(points)
            for track, points in enumerate(to_host(x))
        ]
        i, j = torch.as_tensor(np.concatenate(found).T.copy(), device=x.device)
        return i, j

    def _forces(self, x: Tensor, i: Tensor, j: Tensor) -> Tensor:
        """Map (2, n) positions to their drift."""
        r = torch.stack([axis.index_select(0, i) - axis.index_select(0, j) for axis in x])
        r -= self._side * (r / self._side).round()
        r *= 4 * torch.exp2((r[0] ** 2 + r[1] ** 2).clamp(max=100) * (-math.log2(math.e) / 2))
        push = torch.zeros_like(x, memory_format=torch.contiguous_format)
        push.scatter_add_(1, i.expand_as(r), r).scatter_add_(1, j.expand_as(r), -r)
        return push + self._epsilon * torch.stack([-push[1], push[0]])

    def _pieces(self, run: Run) -> Iterator[Piece]:
        count, longest = self._frame[0], self._LONGEST_STEP / math.hypot(1, self._epsilon)
        longest /= max(self._density, 1)
        # A normal deviate's distribution function is uniform.
        x = run.tensor(special.ndtr(to_host(run.normal(2, run.batch * count))) * self._side)
        listed, pairs = x + math.inf, (x, x)

        def advance(duration: float) -> None:
            nonlocal x, listed, pairs
            steps = math.ceil(duration / longest)
            for _ in range(steps):
                h = duration / steps
                if not (x - listed).square().sum(0).max() < (self._SKIN / 2) ** 2:
                    listed = x = x % self._side
                    pairs = self._pairs(x.T.reshape(run.batch, count, 2), self._SKIN)
                kicked = x + math.sqrt(2 * h) * run.normal(*x.shape)
                first = self._forces(x, *pairs)
                x = kicked + (first + self._forces(kicked + h * first, *pairs)) * (h / 2)

        advance(self._SETTLING)
        size = max(_PIECE // (run.batch * self.dimensions), 1)
        for start in range(0, run.steps, size):
            frames = []
            for _ in range(min(size, run.steps - start)):
                advance(run.dt)
                frames.append(x.T.reshape(run.batch, -1))
            yield Piece(0, start, torch.stack(frames, 1) % self._side)
