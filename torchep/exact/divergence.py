"""The divergence rate between a sampled Gaussian series and its reverse.

The state obeys z′ = M z + noise of covariance Q, and H z is recorded. The spectral matrix is
C(ω) = G Q G†, with G = H (e^(iω) − M)⁻¹, and for n recorded coordinates the rate is

    (⟨tr C(−ω)⁻¹ C(ω)⟩ − n) / 2dt,   averaged over ω from 0 to π.

With the parities ε, C(−ω) becomes ε C(−ω) ε.
"""

import numpy as np
from scipy import integrate

from torchep.errors import InputError, positive
from torchep.exact.lattice import check_system
from torchep.systems import System


def divergence_rate(system: System, dt: float) -> float:
    """Return the most that positions recorded every ``dt`` can show of a linear system's rate.

    This is the Kullback–Leibler divergence between the recording and its reverse, in k_B per unit
    time, and ``dynamics="general"`` estimates it. For n coordinates with the spectral matrix C(ω),
    it is the mean of (tr C(−ω)⁻¹ C(ω) − n) / 2dt over ω. The system may have inertia or be
    ``Observed``.

    Fast frames show the whole rate of two beads, 2.025, and slow ones hardly any:

    >>> import torchep
    >>> [round(torchep.exact.divergence_rate(torchep.BeadSpring(), dt), 1) for dt in (1e-4, 1.5)]
    [2.0, 0.0]
    """
    check_system(system)
    sampled = system._sampled(dt := positive("dt", dt))
    if sampled is None:
        raise InputError(
            "The divergence rate has a closed form for linear systems only, with or without "
            "inertia and hidden coordinates."
        )
    step, kick, steady, seen = sampled
    seen = seen / np.sqrt((seen @ steady * seen).sum(1))[:, None]

    signs = np.outer(system.parity or 1, system.parity or 1)

    def excess(omega: float) -> float:
        response = np.linalg.solve((np.exp(1j * omega) * np.eye(len(step)) - step).T, seen.T).T
        spectrum = response @ kick @ response.conj().T
        # C(−ω) is the conjugate of C(ω). This form of the trace less n has no cancellation.
        odd = np.linalg.solve(spectrum, spectrum - signs * spectrum.conj())
        return float(-np.trace(odd @ (signs * odd.conj())).real / 2)

    # The integrand changes at each mode's frequency, over a width that is its decay per frame.
    poles = np.log(np.linalg.eigvals(step).astype(complex) + 1e-300)
    edges = abs(poles.imag)[:, None] + np.outer(abs(poles.real), [-1, 0, 1])
    points = np.append(edges[abs(poles.imag) > 0], np.geomspace(abs(poles).min() / 10, np.pi, 30))
    points = np.unique(points[(points > 0) & (points < np.pi)])
    total = integrate.quad(
        excess, 0, np.pi, points=points, limit=len(points) + 200, epsabs=1e-9 * dt
    )
    return abs(total[0]) / (2 * np.pi * dt)
