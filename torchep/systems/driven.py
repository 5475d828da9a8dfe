"""Systems that are driven in time, and that start from a given distribution at t = 0.

Over each integration step, the drift and the diffusion are those of the step's middle. Averages
then err at second order in the step, also where a protocol jumps between two steps.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.errors import InputError, positive
from torchep.systems.base import Piece, Run, System, positions
from torchep.systems.langevin import LangevinSystem, _Stepper, substeps_of
from torchep.systems.nonlinear import _STEP, _interpolate
from torchep.systems.parameters import diffusion_matrix, finite

# Values held at once: in the tracks that advance together, and in a piece.
_STATE, _PIECE = 2**15, 2**21


class DrivenSystem(System):
    """A diffusion under your own protocol: dx = drift(x, t) dt + √(2 D(t)) dW.

    There is no steady state. ``simulate`` returns (batch, steps, dim) positions, where each track
    is one repeat of the protocol, and its first frame is the start at t = 0. Give those to
    ``estimate`` with ``time_resolved=True``, or with ``cycle`` if the driving is periodic.

    Args:
        drift: maps a (batch, dim) tensor and a time to (batch, dim).
        diffusion: D, as one number, its diagonal or a matrix; or a function of time that gives it.
        dimensions: the number of coordinates.
        start: maps (batch, dim) standard normal numbers to starting positions. By default the
            numbers are the positions.
        period: for each coordinate its period or None, or one period for all.
        max_step: the longest integration step. By default there is one step for each frame.

    A trap that is dragged at unit speed leaves the mean position at t − 1 + e^(−t), or 1.14 at t =
    2:

    >>> import torchep
    >>> dragged = torchep.DrivenSystem(lambda x, t: t - x, diffusion=1.0, dimensions=1)
    >>> x = dragged.simulate(steps=41, dt=0.05, batch=100_000)
    >>> print(f"{x[:, -1].mean():.1f}")
    1.1
    """

    diffusion = None
    _methods: tuple[str, ...] = ("heun", "euler")

    def __init__(
        self,
        drift: Callable[[Tensor, float], Tensor],
        diffusion: Any,
        dimensions: int,
        *,
        start: Callable[[Tensor], Tensor] | None = None,
        period: float | Sequence[float | None] | None = None,
        max_step: float | None = None,
    ) -> None:
        if not (callable(drift) and (start is None or callable(start))):
            raise InputError(
                "drift must be a function of a (batch, dim) tensor and a time, and start one of "
                "(batch, dim) standard normal numbers."
            )
        self._drift, self._diffusion, self._start = drift, diffusion, start or torch.clone
        self.dimensions, self._period, self._max_step = dimensions, period, max_step
        first = self._frozen()
        self.dimensions, self.period = first.dimensions, first.period

    def drift(self, x: Tensor, t: float = 0.0) -> Tensor:
        """The drift at the time ``t``: (..., dim) -> (..., dim)."""
        return self._drift(x, t)

    def _frozen(self) -> LangevinSystem:
        """The system with its protocol held as it is at the start."""
        diffusion = self._diffusion(0.0) if callable(self._diffusion) else self._diffusion
        options: dict[str, Any] = {"period": self._period, "max_step": self._max_step}
        return LangevinSystem(lambda x: self._drift(x, 0.0), diffusion, self.dimensions, **options)

    def _pieces(self, run: Run) -> Iterator[Piece]:
        substeps = substeps_of(run.dt, self._max_step)
        h, now, tracks = run.dt / substeps, 0.0, _STATE // self.dimensions
        stepper = _Stepper(self._frozen(), run, h)
        stepper.system._drift = lambda x: self._drift(x, now)
        for track in range(0, run.batch, tracks):
            x = self._started(run.normal(min(tracks, run.batch - track), self.dimensions))
            stepper.check_functions(x)
            frames = min(_PIECE // x.numel(), 2**8)
            for frame in range(0, run.steps, frames):
                values = x.new_empty(min(frames, run.steps - frame), *x.shape)
                for i in range(len(values)):
                    for step in range(max(frame + i - 1, 0) * substeps, (frame + i) * substeps):
                        now = (step + 0.5) * h
                        if callable(self._diffusion):
                            matrix = diffusion_matrix(self._diffusion(now), self.dimensions)
                            stepper.noise = run.tensor(np.linalg.cholesky(2 * h * matrix).T)
                        (x,) = stepper.states(x, 1)
                    values[i] = x
                stepper.check(values[-1:])
                yield Piece(track, frame, values.transpose(0, 1))

    def _started(self, normal: Tensor) -> Tensor:
        x = self._start(normal)
        if not isinstance(x, Tensor) or (x.shape, x.dtype) != (normal.shape, normal.dtype):
            raise InputError("start must return a tensor of its argument's shape and precision.")
        return x


class Erasure(DrivenSystem):
    """A bit in a double well is reset to x = 1, with D = 1 and the potential, in k_B T,

        U = barrier · (x⁴ − 2 b(t) x²) − tilt · a(t) · x.

    In four equal parts of the ``duration``, b falls from 1 to 0, a rises from 0 to 1, b rises again
    and a falls again, each at a steady pace. The bit starts in equilibrium, with both wells equally
    likely. ``simulate`` returns (batch, steps, 1) repeats, and ``torchep.exact.rate_in_time`` gives
    the true rate.

    >>> import torchep
    >>> x = torchep.Erasure().simulate(steps=51, dt=0.02, batch=4000)
    >>> on_the_right = (x > 0).float().mean(0)
    >>> print(f"{on_the_right[0, 0]:.1f}", bool(on_the_right[-1] > 0.9))
    0.5 True
    """

    def __init__(self, barrier: float = 4.0, tilt: float = 6.0, duration: float = 1.0) -> None:
        self._barrier, self._tilt = positive("barrier", barrier), finite("tilt", tilt)
        self._duration = positive("duration", duration)
        # Beyond this, the potential is more than 20 k_B T above its lowest point at every time.
        self._reach = 1 + (20 / barrier) ** 0.25 / 2 + (abs(tilt) / barrier) ** (1 / 3) / 2
        self._reach = max(self._reach, 1.5 * (20 / barrier) ** 0.25)
        x = np.linspace(-self._reach, self._reach, 2**12)
        density = np.exp(-self._potential(x, 0.0) - barrier)
        cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
        shares = (np.arange(2**16) + 0.5) / 2**16
        self._quantiles = np.interp(shares * cumulative[-1], cumulative, x)
        stiffest = 8 * barrier + 3 * abs(tilt) + 4 * math.sqrt(barrier)
        super().__init__(self._flow, 1.0, 1, start=self._equilibrium, max_step=_STEP / stiffest)

    def _controls(self, t: float) -> tuple[float, float]:
        quarter = 4 * t / self._duration
        b, a = (np.interp(quarter, range(5), y) for y in ([1, 0, 0, 1, 1], [0, 0, 1, 1, 0]))
        return float(b), float(a)

    def _potential(self, x: np.ndarray, t: float) -> np.ndarray:
        b, a = self._controls(t)
        return self._barrier * (x**4 - 2 * b * x**2) - self._tilt * a * x

    def _flow(self, x: Tensor, t: float) -> Tensor:
        b, a = self._controls(t)
        return (b - positions(x, 1).square()).mul_(x).mul_(4 * self._barrier).add_(self._tilt * a)

    def _equilibrium(self, normal: Tensor) -> Tensor:
        return _interpolate(normal.new_tensor(self._quantiles), torch.special.ndtr(normal))
