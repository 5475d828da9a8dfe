"""Linear systems that are driven in time. They stay Gaussian, so their rate is known exactly.

With A, b and D held at their values in the middle of a step, the step has the exact form
x′ = K x + c + noise, and K, c and the noise's covariance come from one matrix exponential (Van
Loan, IEEE Transactions on Automatic Control 23, 395, 1978).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchep.errors import InputError, positive
from torchep.systems.base import Piece, Run, positions
from torchep.systems.driven import DrivenSystem
from torchep.systems.langevin import substeps_of
from torchep.systems.parameters import diffusion_matrix, finite, finite_array, one_each

_PIECE, _FRAMES = 2**21, 2**14
# With fewer values in a frame, the steps are composed by doubling and not taken one by one.
_FEW_VALUES = 256


class DrivenLinearSystem(DrivenSystem):
    """A linear system under a protocol: dx = (A(t) x + b(t)) dt + √(2 D(t)) dW.

    It starts from a normal distribution at t = 0 and stays normal, so
    ``torchep.exact.rate_in_time`` knows its rate at every time. ``simulate`` returns (batch, steps,
    dim) repeats of the protocol. Each step is exact for A, b and D held at their values in its
    middle.

    Args:
        force: the matrix A, or one number in one dimension; or a function of time that gives it.
        diffusion: D, as one number, its diagonal or a matrix; or a function of time.
        offset: b, as one number or one for each coordinate; or a function of time.
        mean, covariance: those of the starting positions, in the forms of b and of D.
        max_step: the longest time for which A, b and D are held. By default one frame.

    A trap that is dragged at the speed v comes to produce entropy at the rate v² / D:

    >>> import torchep
    >>> dragged = torchep.DrivenLinearSystem(force=-1.0, offset=lambda t: 3 * t)
    >>> print(torchep.exact.rate_in_time(dragged, [20.0]).round(3))
    [9.]
    """

    _methods = ("exact",)

    def __init__(
        self,
        force: Any,
        diffusion: Any = 1.0,
        offset: Any = 0.0,
        *,
        mean: Any = 0.0,
        covariance: Any = 1.0,
        max_step: float | None = None,
    ) -> None:
        self._force, self._offset = force, offset
        first = np.atleast_2d(finite_array("force", force(0.0) if callable(force) else force))
        if first.shape != (len(first),) * 2:
            raise InputError(f"force must be a square matrix, but it has shape {first.shape}.")
        super().__init__(self._flow, diffusion, len(first), max_step=max_step)
        self._mean = one_each("mean", mean, len(first))
        try:
            self._covariance = diffusion_matrix(covariance, len(first))
        except InputError as error:
            raise InputError(
                "covariance must be a number above zero, one for each coordinate, or a positive "
                "definite matrix: a start at one point would produce unlimited entropy."
            ) from error
        self._coefficients(np.zeros(1))

    def _coefficients(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return A, b and D at each of ``times``."""

        def at_times(name: str, given: Any) -> np.ndarray:
            values = [given(t) for t in times.tolist()] if callable(given) else [given]
            return finite_array(name, values)

        size, count = self.dimensions, len(times)
        force, offset = at_times("force", self._force), at_times("offset", self._offset)
        one_each("offset", offset[0], size)
        given = at_times("diffusion", self._diffusion)
        different, which = np.unique(given, return_inverse=True, axis=0)
        diffusion = np.stack([diffusion_matrix(d, size) for d in different])[which.ravel()]
        return (
            np.broadcast_to(force.reshape(-1, size, size), (count, size, size)),
            np.broadcast_to(offset.reshape(len(offset), -1), (count, size)),
            np.broadcast_to(diffusion, (count, size, size)),
        )

    def _flow(self, x: Tensor, t: float) -> Tensor:
        force, offset = (x.new_tensor(p[0].copy()) for p in self._coefficients(np.array([t]))[:2])
        return (positions(x, self.dimensions)[..., None, :] * force).sum(-1) + offset

    def _steps(self, frames: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return K, c and a root of the noise's covariance, for the steps into ``frames``."""
        size, substeps = self.dimensions, substeps_of(dt, self._max_step)
        step, shift, noise = np.eye(size), np.zeros((size, 1)), np.zeros((size, size))
        for part in (np.arange(substeps) + 0.5) / substeps:
            force, offset, diffusion = self._coefficients(np.maximum(frames - 1 + part, 0) * dt)
            block = np.zeros((len(frames), 2 * size + 1, 2 * size + 1))
            block[:, :size, :size], block[:, size:-1, size:-1] = force, -force.mT
            # The other blocks enter linearly, and are scaled so that their units do not matter.
            push, spread = (np.abs(y).max() or 1.0 for y in (offset * dt, diffusion * dt))
            block[:, :size, size:-1], block[:, :size, -1] = 2 * diffusion / spread, offset / push
            top = torch.linalg.matrix_exp(torch.from_numpy(block * dt / substeps)).numpy()[:, :size]
            turn = top[..., :size]
            step, shift = turn @ step, turn @ shift + push * top[..., -1:]
            noise = (turn @ noise + spread * top[..., size:-1]) @ turn.mT
        start = frames == 0
        step[start], shift[start, :, 0], noise[start] = 0, self._mean, self._covariance
        try:
            return step, shift, np.linalg.cholesky((noise + noise.mT) / 2)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"A step of {dt / substeps:g} is far too long for this force. Lower dt, or set "
                "max_step."
            ) from error

    def _pieces(self, run: Run) -> Iterator[Piece]:
        size = self.dimensions
        length = min(max(_PIECE // (size * max(run.batch, 4 * size)), 1), _FRAMES)
        tracks = _PIECE // size
        for track in range(0, run.batch, tracks):
            x = run.tensor(np.zeros((size, min(tracks, run.batch - track))))
            for frame in range(0, run.steps, length):
                frames = np.arange(frame, min(frame + length, run.steps))
                rule = self._steps(frames, run.dt)
                run.check_range(np.square(rule[2]).sum(-1))
                step, shift, root = map(run.tensor, rule)
                values = _applied(root, run.normal(len(frames), *x.shape)).add_(shift)
                values[0] += _applied(step[0], x)
                x = _accumulated(step, values)[-1]
                if run.device.type != "meta" and not x.isfinite().all():
                    raise InputError("The simulation diverged: the force is unstable for too long.")
                yield Piece(track, frame, values.permute(2, 0, 1))


def _applied(matrices: Tensor, columns: Tensor) -> Tensor:
    """Return ``matrices @ columns`` as a plain sum, so that a GPU cannot round it to TF32."""
    return sum(
        (matrices[..., [i]] * columns[..., [i], :] for i in range(1, matrices.shape[-1])),
        matrices[..., :1] * columns[..., :1, :],
    )


def _accumulated(step: Tensor, values: Tensor) -> Tensor:
    """Turn each frame's (dim, tracks) ``values`` into x_n = step_n x_(n−1) + values_n, in place."""
    if values[0].numel() >= _FEW_VALUES:
        for n in range(1, len(values)):
            values[n] += _applied(step[n], values[n - 1])
        return values
    for reach in (2**power for power in range((len(values) - 1).bit_length())):
        values[reach:] += _applied(step[reach:], values[:-reach])
        step = torch.cat([step[:reach], _applied(step[reach:], step[:-reach])])
    return values


class DrivenTrap(DrivenLinearSystem):
    """A harmonic trap that softens or is shaken: dx = −k (x − c) dt + √(2 diffusion) dW, with

        k = stiffness / (1 + softening · t),    c = amplitude · cos(frequency · t).

    The positions start with the given ``variance``, and by default with that of equilibrium. Their
    mean starts where the shaking keeps it, so that shaking alone is periodic from the first frame.
    ``simulate`` returns (batch, steps, 1) repeats.

    A cloud of variance σ² relaxes in the unit trap at the rate (σ² − 1)² / σ²:

    >>> import torchep
    >>> print(torchep.exact.rate_in_time(torchep.DrivenTrap(variance=4), [0.0]).round(3))
    [2.25]
    """

    def __init__(
        self,
        stiffness: float = 1.0,
        softening: float = 0.0,
        amplitude: float = 0.0,
        frequency: float = 0.0,
        variance: float | None = None,
        diffusion: float = 1.0,
    ) -> None:
        k, diffusion = positive("stiffness", stiffness), positive("diffusion", diffusion)
        a, omega = finite("amplitude", amplitude), finite("frequency", frequency)
        if (rate := finite("softening", softening)) < 0:
            raise InputError(f"softening must be zero or more, not {softening!r}.")
        super().__init__(
            (lambda t: -k / (1 + rate * t)) if rate else -k,
            diffusion,
            (lambda t: k / (1 + rate * t) * a * math.cos(omega * t)) if a else 0.0,
            mean=a * k * k / (k * k + omega * omega),
            covariance=diffusion / k if variance is None else positive("variance", variance),
        )
