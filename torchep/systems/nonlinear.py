"""Nonlinear systems whose steady state and entropy production are known exactly."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from torchep.errors import InputError, positive
from torchep.systems.base import positions
from torchep.systems.langevin import LangevinSystem, _Stepper
from torchep.systems.parameters import finite

# The longest integration step, as a share of the fastest time scale.
_STEP = 0.1


class SwirlForce(nn.Module):
    """The thermodynamic force of a ``Swirl``: ω(|x|) R x, where R is the quarter turn."""

    def __init__(self, amplitude: float, wavenumber: float) -> None:
        super().__init__()
        self.amplitude, self.wavenumber = amplitude, wavenumber

    def forward(self, x: Tensor) -> Tensor:
        a, b = positions(x, 2).unbind(-1)
        radius = torch.addcmul(a * a, b, b).sqrt()
        omega = self.amplitude * (self.wavenumber * radius).cos()
        return torch.stack([-omega * b, omega * a], -1)


class Swirl(LangevinSystem):
    """A particle in a round trap, carried by rings of flow that turn in opposite directions.

        dx = (−x + ω R x) dt + √2 dW,    ω = amplitude · cos(wavenumber · |x|),

    where R is the quarter turn. The flow runs along circles, so the density stays the standard
    normal, and the rate is S = ⟨ω² |x|²⟩. A linear field misses most of that, which makes this a
    test of nonlinear fields. ``simulate`` returns (batch, steps, 2) positions.

    With a wavenumber of zero the flow is a rigid rotation, and S = 2 amplitude²:

    >>> import torchep
    >>> round(torchep.Swirl(amplitude=3, wavenumber=0).entropy_production, 6)
    18.0
    """

    entropy_production: float

    def __init__(self, amplitude: float = 3.0, wavenumber: float = 2.0) -> None:
        self._amplitude = a = finite("amplitude", amplitude)
        self._wavenumber = k = abs(finite("wavenumber", wavenumber))
        self._force = self.force()
        fastest = 1 + abs(a) * (1 + k) + k * k
        super().__init__(self._flow, 1.0, 2, max_step=_STEP / fastest)
        # ⟨r² cos 2kr⟩ is minus the second derivative of ⟨cos qr⟩ = 1 − √2 q dawsn(q/√2) at q = 2k.
        u = math.sqrt(2) * k
        oscillating = 2 - 2 * u * u + (4 * u * u - 6) * u * float(special.dawsn(u))
        self.entropy_production = a * a * (1 + oscillating / 2)

    def _flow(self, x: Tensor) -> Tensor:
        return self._force.forward(x) - x

    def force(self) -> SwirlForce:
        return SwirlForce(self._amplitude, self._wavenumber)

    def density(self, x: Tensor) -> Tensor:
        return (-positions(x, 2).square().sum(-1) / 2).exp() / (2 * math.pi)

    def _steady_state(self, tracks: int, stepper: _Stepper) -> Tensor:
        return stepper.run.normal(tracks, 2)


class AngleFunction(nn.Module):
    """The function scale · exp(f(θ)) of an angle.

    f is interpolated in ``table``, whose entries run from 0 to 2π and include both ends.
    """

    def __init__(self, table: np.ndarray, scale: float) -> None:
        super().__init__()
        self.table = nn.Buffer(torch.tensor(table))
        self.scale = scale

    def forward(self, x: Tensor) -> Tensor:
        turns = (positions(x, 1) / (2 * math.pi)).remainder(1)
        return self.scale * _interpolate(self.table.to(x), turns).exp()


class Ring(LangevinSystem):
    """A driven particle on a ring: dθ = (drive − amplitude · sin θ) dt + √(2 diffusion) dW.

    ``simulate`` returns (batch, steps, 1) angles, wrapped into [0, 2π), so give ``estimate`` the
    option ``period=2 * math.pi``. With U = −(amplitude · cos θ + drive · θ) / diffusion, the steady
    density ρ, the probability current j and the rate S are

        ρ(θ) = w(θ) / ∫w,   w(θ) = ∫ exp(U(θ + s) − U(θ)) ds over one turn,
        j = diffusion · (1 − exp(−2π drive / diffusion)) / ∫w,   S = 2π j drive / diffusion.

    On a flat ring, that is S = drive² / diffusion:

    >>> import torchep
    >>> round(torchep.Ring(drive=3, amplitude=0, diffusion=2).entropy_production, 6)
    4.5
    """

    entropy_production: float

    def __init__(self, drive: float = 1.5, amplitude: float = 1.5, diffusion: float = 1.0) -> None:
        self._drive, self._amplitude = finite("drive", drive), finite("amplitude", amplitude)
        diffusion = positive("diffusion", diffusion)
        tilt, depth = self._drive / diffusion, self._amplitude / diffusion
        if abs(tilt) > 1000 or abs(depth) > 40:
            raise InputError(
                "The ring's exact steady state needs |drive| ≤ 1000 × diffusion and |amplitude| ≤ "
                "40 × diffusion. Raise diffusion, or simulate it as a LangevinSystem."
            )
        fastest = (abs(tilt) + abs(depth) + 1) * diffusion
        super().__init__(self._flow, diffusion, 1, period=2 * math.pi, max_step=_STEP / fastest)
        angle = np.linspace(0, 2 * np.pi, 2**12 + 1)[:, None]
        nodes, weights = special.roots_legendre(256)
        s = np.pi * (nodes + 1)
        rise = depth * (np.cos(angle) - np.cos(angle + math.copysign(1, tilt) * s)) - abs(tilt) * s
        log_w = special.logsumexp(rise, 1, np.pi * weights)
        total = 2 * np.pi * np.exp(log_w[:-1]).mean()
        self._log_density = log_w - np.log(total)
        self._flux = math.copysign(-math.expm1(-2 * math.pi * abs(tilt)) / total, tilt)  # j / D
        self.entropy_production = 2 * math.pi * self._flux * self._drive
        density = np.exp(self._log_density)
        cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
        self._quantiles = np.interp(np.linspace(0, cumulative[-1], 2**16), cumulative, angle[:, 0])

    def _flow(self, x: Tensor) -> Tensor:
        return torch.rsub(x.sin(), self._drive, alpha=self._amplitude)

    def force(self) -> AngleFunction:
        return AngleFunction(-self._log_density, self._flux)

    def density(self, x: Tensor) -> Tensor:
        return AngleFunction(self._log_density, 1.0)(x)[..., 0]

    def _steady_state(self, tracks: int, stepper: _Stepper) -> Tensor:
        uniform = torch.special.ndtr(stepper.run.normal(tracks, 1))
        return _interpolate(stepper.run.tensor(self._quantiles), uniform)


def _interpolate(table: Tensor, share: Tensor) -> Tensor:
    """Interpolate in ``table``. A ``share`` of 0 gives its first entry, and 1 its last."""
    place = share * (len(table) - 1)
    below = place.nan_to_num().long().clamp(0, len(table) - 2)
    return torch.lerp(table[below], table[below + 1], place - below)
