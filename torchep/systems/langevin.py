"""Any overdamped Langevin system, in Itô's convention: dx = f(x) dt + √(2 D(x)) dW.

Euler   x' = x + f(x) h + √(2 D(x) h) z                      averages err at order h
Heun    Euler's step to y, then x' = y + (f(y) − f(x)) h/2   at order h², for constant D
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.data.conversion import checked_periods
from torchep.errors import InputError, positive, whole
from torchep.limits import MAX_DIMENSIONS
from torchep.systems.base import Piece, Run, System
from torchep.systems.parameters import diffusion_matrix, finite, one_each

# Values held at once: in the tracks that advance together, in a piece, and in drawn noise.
_STATE, _PIECE, _NOISE = 2**15, 2**21, 2**16
# The pilot ensemble that measures the relaxation time, and the steps after which it gives up.
_PILOTS, _PATIENCE = 512, 2**17
_MAX_SUBSTEPS = 10**6


class LangevinSystem(System):
    """A diffusion with your own forces: dx = drift(x) dt + √(2 D(x)) dW, in Itô's convention.

    ``simulate`` discards a burn-in, and returns (batch, steps, dim) positions in the steady state.
    It integrates by Heun's scheme if D is constant, and otherwise by Euler's. The rate has no
    closed form, so ``entropy_production`` is None, but ``exact_values`` computes it for one or two
    coordinates with constant D.

    Args:
        drift: maps a (batch, dim) tensor to (batch, dim). With a force f, a mobility μ(x) and
            D = μ k_B T, it is μ f + ∇·D.
        diffusion: D, as one number, its diagonal or a matrix; or a function that maps
            (batch, dim) to diagonals (batch, dim) or to matrices (batch, dim, dim).
        dimensions: the number of coordinates.
        period: for each coordinate its period or None, or one period for all. Periodic
            coordinates come back wrapped into [0, period).
        start: where the burn-in starts.
        burn_in: the time to discard. By default about ten relaxation times, as measured on a
            pilot ensemble; a system that never relaxes is then refused.
        max_step: the longest integration step; frames are split into equal steps no longer than
            this. By default there is one step for each frame.

    A constant force f around a ring gives the rate f² / D:

    >>> import torch, torchep
    >>> ring = torchep.LangevinSystem(lambda x: torch.full_like(x, 3.0), 2.0, 1, period=1.0)
    >>> round(torchep.exact_values(ring).entropy_production, 2)
    4.5
    """

    def __init__(
        self,
        drift: Callable[[Tensor], Tensor],
        diffusion: Any,
        dimensions: int,
        *,
        period: float | Sequence[float | None] | None = None,
        start: float | Sequence[float] = 0.0,
        burn_in: float | None = None,
        max_step: float | None = None,
    ) -> None:
        if not callable(drift):
            raise InputError(
                "drift must be a function of a (batch, dim) tensor. For a matrix, use LinearSystem."
            )
        self.dimensions = whole("dimensions", dimensions, 1, MAX_DIMENSIONS)
        self.period = checked_periods(period, self.dimensions)
        self._drift, self._diffusion = drift, diffusion
        constant = not callable(diffusion)
        self.diffusion = diffusion_matrix(diffusion, self.dimensions) if constant else None
        self._methods = ("heun", "euler") if constant else ("euler",)
        self._start = one_each("start", start, self.dimensions)
        self._burn_in = None if burn_in is None else finite("burn_in", burn_in)
        if self._burn_in is not None and self._burn_in < 0:
            raise InputError(f"burn_in must be a time of zero or more, not {burn_in!r}.")
        self._max_step = math.inf if max_step is None else positive("max_step", max_step)

    def drift(self, x: Tensor) -> Tensor:
        return self._drift(x)

    def _steady_state(self, tracks: int, stepper: "_Stepper") -> Tensor:
        """Return (tracks, dim) independent positions from the steady state."""
        start = stepper.run.tensor(self._start)
        stepper.check_functions(start.repeat(tracks, 1))
        if self._burn_in is None:
            steps = 8 * stepper.relaxation_steps(start.repeat(_PILOTS, 1))
        else:
            steps = math.ceil(self._burn_in / stepper.h)
        return stepper.advance(start.repeat(tracks, 1), steps)

    def _pieces(self, run: Run) -> Iterator[Piece]:
        substeps = substeps_of(run.dt, self._max_step)
        stepper = _Stepper(self, run, run.dt / substeps)
        tracks = _STATE // self.dimensions
        for track in range(0, run.batch, tracks):
            x = self._steady_state(min(tracks, run.batch - track), stepper)
            frames = min(_PIECE // x.numel(), 2**12)
            for frame in range(0, run.steps, frames):
                values = x.new_empty(min(frames, run.steps - frame), *x.shape)
                states = stepper.states(x, len(values) * substeps)
                for i, state in enumerate(states, 1):
                    if i % substeps == 0:
                        values[i // substeps - 1] = state
                x = state
                stepper.check(values)
                yield Piece(track, frame, values.transpose(0, 1))


def substeps_of(dt: float, max_step: float | None) -> int:
    """The number of integration steps in a frame."""
    if max_step is not None and dt > _MAX_SUBSTEPS * max_step:
        raise InputError(
            f"dt = {dt:g} would take over {_MAX_SUBSTEPS:,} integration steps of "
            f"{max_step:.3g} for each frame. Use a smaller dt, in the system's own units."
        )
    return max(1, math.ceil(dt / (max_step or math.inf) - 1e-9))


class _Stepper:
    """Integration steps of length ``h`` on (tracks, dim) positions."""

    def __init__(self, system: LangevinSystem, run: Run, h: float) -> None:
        self.system, self.run, self.h = system, run, h
        self.noise = None
        if system.diffusion is not None:
            run.check_range(2 * h * system.diffusion.diagonal())
            self.noise = run.tensor(np.linalg.cholesky(2 * h * system.diffusion).T)
        self.periodic = any(system.period)
        self.period = run.tensor(np.array([p or 0 for p in system.period]))
        self.angles = None if all(system.period) else self.period > 0
        # The meta device has shapes but no values to check.
        self.has_values = run.device.type != "meta"

    def states(self, x: Tensor, steps: int) -> Iterator[Tensor]:
        """The positions after each of ``steps`` steps."""
        drift, h, heun = self.system._drift, self.h, self.run.method == "heun"
        at_once = max(1, _NOISE // x.numel())
        for done in range(0, steps, at_once):
            z = self.run.normal(min(at_once, steps - done), *x.shape)
            for kick in z if self.noise is None else z @ self.noise:
                if self.noise is None:
                    kick = self.kick(x, kick)
                f = drift(x)
                # The small terms are summed first, or float32 would round the drift away.
                x = x + kick.add_(f, alpha=h)
                if heun:
                    x.add_(drift(x) - f, alpha=h / 2)
                if self.periodic:
                    wrapped = x.remainder(self.period)
                    x = wrapped if self.angles is None else wrapped.where(self.angles, x)
                yield x

    def advance(self, x: Tensor, steps: int) -> Tensor:
        """The positions after ``steps`` steps."""
        for done in range(0, steps, 2**12):
            for x in self.states(x, min(2**12, steps - done)):  # noqa: B007, B020
                pass
            self.check(x)
        return x

    def kick(self, x: Tensor, z: Tensor) -> Tensor:
        """Return the noise of one step, √(2 D(x) h) z. It is NaN where D is not positive."""
        if self.noise is not None:
            return z @ self.noise
        variance = self.system._diffusion(x) * (2 * self.h)
        if variance.ndim == 2:
            return variance.sqrt() * z
        root, failed = torch.linalg.cholesky_ex(variance)
        return (root * z[:, None]).sum(-1).masked_fill(failed[:, None] > 0, math.nan)

    def relaxation_steps(self, x: Tensor) -> int:
        """Return how many steps the ensemble ``x`` takes to forget its positions.

        The count is doubled until the positions before and after are uncorrelated.
        """
        if not self.has_values:
            return 1
        steps, x = 4, self.advance(x, 4)
        while steps < _PATIENCE:
            before, x = x, self.advance(x, steps)
            if (self._standardised(before).T @ self._standardised(x)).abs().max() < 0.3 * len(x):
                return steps
            steps *= 2
        raise InputError(
            f"The system has not relaxed after a time of {steps * self.h:.3g}: it is unstable, "
            "unconfined or very slow. Check the drift's sign, give angles their period, or set "
            "burn_in to the time to discard."
        )

    def _standardised(self, x: Tensor) -> Tensor:
        if self.periodic:
            angle = (2 * math.pi * x / self.period)[:, self.period > 0]
            x = torch.cat([x[:, self.period == 0], angle.cos(), angle.sin()], 1)
        x = x - x.mean(0)
        # Scaled first, so that the squares neither overflow nor vanish.
        x = x / x.abs().amax(0)
        return (x / x.std(0)).nan_to_num()

    def check_functions(self, x: Tensor) -> None:
        """Refuse a drift or diffusion that returns the wrong kind of tensor."""
        allowed = [("drift", self.system._drift, [tuple(x.shape)])]
        if self.noise is None:
            shapes = [tuple(x.shape), (*x.shape, x.shape[1])]
            allowed.append(("diffusion", self.system._diffusion, shapes))
        for name, function, shapes in allowed:
            y = function(x)
            if not isinstance(y, Tensor):
                found = type(y).__name__
            elif y.shape in shapes and (y.dtype, y.device) == (x.dtype, x.device):
                continue
            else:
                found = f"{y.dtype} of shape {tuple(y.shape)} on {y.device}"
            raise InputError(
                f"{name} must return a {x.dtype} tensor of shape {' or '.join(map(str, shapes))} "
                f"on {x.device}, like its argument, but it returned {found}."
            )

    def check(self, x: Tensor) -> None:
        """Refuse positions that have diverged, or a step too long for the drift around them."""
        if not self.has_values:
            return
        if not x.sum().isfinite():
            raise InputError(
                "The simulation diverged. Either the system is unstable, or its drift is not "
                "finite or its diffusion not positive somewhere, or the integration step "
                f"{self.h:.3g} is too long: lower dt, or set max_step."
            )
        x = x.flatten(0, -2)
        x = x[:: max(1, len(x) // 256)].repeat(max(1, 256 // len(x)), 1)
        kick = self.kick(x, self.run.normal(*x.shape))
        change = (self.system._drift(x + kick) - self.system._drift(x)) * self.h
        if (change / kick.std(0)).square().mean() > 1:
            raise InputError(
                f"The integration step {self.h:.3g} is too long for this system, or the system is "
                "unstable: within one step the drift changes by more than the noise. Lower dt, or "
                "set max_step well below the shortest relaxation time."
            )
