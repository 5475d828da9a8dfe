"""A system's exact long-time values, each by the best route that applies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from torchep.exact.affine import affine_cumulants
from torchep.exact.cumulants import Cumulants, Field, Unavailable
from torchep.exact.lattice import Lattice, check_system, default_box
from torchep.systems import LinearSystem, System

# Sites along each axis of the successive lattices; a single axis gets 16 times as many.
_SITES = (64, 96, 144, 216, 324)
# Two extrapolations this close end the refinement. On the finest lattice, the looser one will do.
_TIGHT, _LOOSE = 3e-4, 2e-3


@dataclass(frozen=True)
class ExactValues:
    """Long-time values in k_B per unit time. Where one is None, ``reasons`` says why.

    Attributes:
        entropy_production: the true rate.
        tur_force: the TUR bound of the thermodynamic force.
        tur_field: the TUR bound of the field that was given.
        tur_best: the largest TUR bound of any current.
    """

    entropy_production: float | None
    tur_force: float | None
    tur_field: float | None
    tur_best: float | None
    reasons: dict[str, str]


def exact_values(system: System, field: Field | None = None) -> ExactValues:
    """The true rate of ``system``, and the long-time TUR bounds of its currents.

    Affine fields on linear systems are solved in closed form, in any dimension. All else needs
    one or two coordinates and constant diffusion, and is extrapolated from ever finer lattices.
    """
    check_system(system)
    lattices = _Lattices(system)

    def rate() -> float:
        if system.entropy_production is not None:
            return system.entropy_production
        return lattices.limit(lambda lattice: lattice.cumulants(lattice.force_weights()).mean)

    def bound(d: Field | None) -> float:
        """Without a field, of the lattice's own force."""
        if system.entropy_production == 0:
            return 0.0
        if d is None:
            return lattices.limit(lambda lattice: lattice.cumulants(lattice.force_weights()))
        if isinstance(system, LinearSystem) and (affine := affine_cumulants(system, d)):
            return affine.bound
        return lattices.limit(lambda lattice: lattice.cumulants(d))

    def given() -> float:
        if field is None:
            raise Unavailable("no field was given")
        return bound(field)

    def best() -> float:
        return 0.0 if system.entropy_production == 0 else lattices.limit(Lattice.best_bound)

    routes = {
        "entropy_production": rate,
        "tur_force": lambda: bound(system.force()),
        "tur_field": given,
        "tur_best": best,
    }
    values: dict[str, float | None] = dict.fromkeys(routes)
    reasons = {}
    for name, route in routes.items():
        try:
            values[name] = route()
        except Unavailable as reason:
            reasons[name] = str(reason)
    return ExactValues(**values, reasons=reasons)


class _Lattices:
    """Ever finer lattices on one box, each built once and only if needed."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.built: list[Lattice] = []
        self.box: tuple[np.ndarray, np.ndarray] | None = None
        self.failure = None
        if system.dimensions > 2:
            self.failure = f"needs a lattice, which {system.dimensions} dimensions rule out"
        elif system.diffusion is None:
            self.failure = "needs a lattice, which takes constant diffusion only"

    def __iter__(self) -> Iterator[tuple[int, Lattice]]:
        for level, sites in enumerate(_SITES):
            sites *= 16 if self.system.dimensions == 1 else 1
            if level == len(self.built) and not self.failure:
                try:
                    self.box = self.box or default_box(self.system)
                    self.built.append(Lattice._along(self.system, sites, *self.box))
                except Unavailable as error:
                    self.failure = str(error)
            if self.failure:
                raise Unavailable(self.failure)
            yield sites, self.built[level]

    def limit(self, measure: Callable[[Lattice], float | Cumulants]) -> float:
        """``measure``, or its bound, at zero spacing: the error is of second order in it."""
        areas, results, limits = [], [], []
        for sites, lattice in self:
            areas.append(1 / (sites - (not any(self.system.period))) ** 2)
            result = measure(lattice)
            results.append(np.array(result))
            if len(results) > 1:
                slope = (results[-1] - results[-2]) / (areas[-1] - areas[-2])
                limit = results[-1] - slope * areas[-1]
                limits.append(Cumulants(*limit).bound if limit.ndim else max(limit, 0))
            if len(limits) > 1:
                change = abs(limits[-1] - limits[-2])
                if change <= _TIGHT * limits[-1] + self.negligible(lattice):
                    return float(limits[-1])
        if change <= _LOOSE * limits[-1]:
            return float(limits[-1])
        raise Unavailable(
            f"the finest lattices disagree ({limits[-2]:.4g} and {limits[-1]:.4g}): the field is "
            "too rough, or the drift too strong for the noise"
        )

    def negligible(self, lattice: Lattice) -> float:
        """A rate too small to matter, so that a limit of zero can be reached."""
        if self.system.entropy_production is not None:
            return 1e-6 * self.system.entropy_production
        assert self.system.diffusion is not None
        x, p = lattice.positions, lattice.probability
        return 1e-6 * float((self.system.diffusion.diagonal() / (p @ (x - p @ x) ** 2)).min())
