"""The true rate of a driven system at each time.

A linear system stays Gaussian, with μ′ = Aμ + b and C′ = AC + CAᵀ + 2D. Its local mean velocity is
μ′ + B (x − μ) with B = A + D C⁻¹, and so

    S = μ′ᵀ D⁻¹ μ′ + tr(Bᵀ D⁻¹ B C).

For the double well, the Fokker–Planck equation is solved as a jump process on a fine line of sites,
whose rate is the sum of each link's flux times its affinity.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import integrate, linalg

from torchep.errors import InputError
from torchep.exact.values import exact_values
from torchep.systems import DrivenLinearSystem, DrivenSystem, Erasure
from torchep.systems.parameters import finite_array

# The least number of steps in time, so that no brief event is stepped over.
_STEPS = 2000
# A start-up is followed for at most so many cycles.
_MOST_CYCLES = 20
# So many sites give the double well's rate to about a thousandth.
_SITES = 600


def rate_in_time(system: Any, times: Any) -> np.ndarray:
    """Return the entropy production rate of a driven ``system`` at each of ``times``, from zero on.

    The rate is S(t) = ⟨ν · D⁻¹ ν⟩, where ν is the local mean velocity, in k_B per unit time. The
    result has the shape of ``times``. For a ``DrivenLinearSystem`` it follows from the mean and the
    covariance, and for ``Erasure`` from the Fokker–Planck equation on a fine grid. Other systems
    are refused.

    A cloud in the unit trap has the variance σ² = 1 + 3 e^(−2t), and the rate (σ² − 1)² / σ²:

    >>> import math, torchep
    >>> times = [0, math.log(3) / 2]  # The variance is 4, and then 2.
    >>> print(torchep.exact.rate_in_time(torchep.DrivenTrap(variance=4), times).round(3))
    [2.25 0.5 ]
    """
    times = finite_array("times", times)
    if times.size == 0 or times.min() < 0:
        raise InputError("times must hold one or more times, counted from the start at zero.")
    if not isinstance(system, DrivenLinearSystem | Erasure):
        raise InputError("Only a DrivenLinearSystem and Erasure have a known rate in time.")
    ordered, which = np.unique(times, return_inverse=True)
    solve: Any = _gaussian if isinstance(system, DrivenLinearSystem) else _well
    return solve(system, ordered)[which].reshape(times.shape)


def mean_rates(
    system: Any, middles: np.ndarray, dt: float, cycle: float | None = None, cycles: float = 1
) -> np.ndarray:
    """Return the mean rate of any ``system`` in the adjoining bins around ``middles``.

    With a ``cycle``, it is the mean over the first few ``cycles``, the last of which stands for
    all that follow.
    """
    if not isinstance(system, DrivenSystem):
        values = exact_values(system)
        if values.entropy_production is None:
            raise InputError(values.reasons["entropy_production"])
        return np.full(len(middles), values.entropy_production)
    widths = np.gradient(middles) if len(middles) > 1 else np.array([dt])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    count = int(np.clip(cycles, 1, _MOST_CYCLES))
    times = middles[:, None] + np.outer(widths, nodes / 2)
    rates = rate_in_time(system, np.add.outer(np.arange(count) * (cycle or 0), times)) @ weights / 2
    return np.average(rates, 0, np.append(np.ones(count - 1), max(cycles, 1) - count + 1))


def _gaussian(system: DrivenLinearSystem, times: np.ndarray) -> np.ndarray:
    size = system.dimensions

    def change(t: float, state: np.ndarray) -> np.ndarray:
        (force,), (offset,), (diffusion,) = system._coefficients(np.array([t]))
        half = force @ state[size:].reshape(size, size) + diffusion
        return np.append(force @ state[:size] + offset, half + half.T)

    start = np.append(system._mean, system._covariance)
    spread = np.sqrt(system._covariance.diagonal())
    states = start[None]
    if times[-1] > 0:
        tolerances = {"rtol": 1e-9, "atol": 1e-9 * np.append(spread, np.outer(spread, spread))}
        states = integrate.solve_ivp(
            change, (0, times[-1]), start, "LSODA", times, max_step=times[-1] / _STEPS, **tolerances
        ).y.T
    force, offset, diffusion = system._coefficients(times)
    mean, covariance = states[:, :size, None], states[:, size:].reshape(-1, size, size)
    speed, slope = force @ mean + offset[..., None], force + diffusion @ np.linalg.inv(covariance)
    moments = speed @ speed.mT + slope @ covariance @ slope.mT
    return np.trace(np.linalg.solve(diffusion, moments), axis1=1, axis2=2)


def _well(system: Erasure, times: np.ndarray) -> np.ndarray:
    x, spacing = np.linspace(-system._reach, system._reach, _SITES, retstep=True)

    def jump_rates(t: float) -> tuple[np.ndarray, np.ndarray]:
        rise = np.diff(system._potential(x, t))
        return np.exp(-rise / 2) / spacing**2, np.exp(rise / 2) / spacing**2

    def implicit(p: np.ndarray, t: float, h: float) -> np.ndarray:
        right, left = (h * rates for rates in jump_rates(t))
        diagonal = 1 + np.append(right, 0) + np.append(0, left)
        bands = [np.append(0, -left), diagonal, np.append(-right, 0)]
        return linalg.solve_banded((1, 1), np.array(bands), p, check_finite=False)

    p = np.exp(-system._potential(x, 0.0) - system._barrier)
    p /= p.sum()
    grid = np.union1d(times, np.linspace(0, times[-1], _STEPS))
    rates = [0.0]
    for before, t in pairwise(grid):
        # Two half steps, extrapolated against a whole one, are stable and of second order.
        h = t - before
        p = 2 * implicit(implicit(p, t - h / 2, h / 2), t, h / 2) - implicit(p, t, h)
        right, left = jump_rates(t)
        forward, backward = np.maximum([right * p[:-1], left * p[1:]], 1e-300)
        rates.append(float((forward - backward) @ np.log(forward / backward)))
    return np.array(rates)[np.searchsorted(grid, times)]
