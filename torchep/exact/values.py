"""A system's exact long-time values, each by the best route that applies."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchep.currents import FieldFunction
from torchep.exact.affine import affine_cumulants
from torchep.exact.cumulants import Cumulants, Unavailable, evaluate
from torchep.exact.lattice import AlignedLattice, Lattice, check_system, default_box
from torchep.systems import DrivenSystem, LangevinSystem, LinearSystem, MarkovJump, System

# Sites along each axis of the successive lattices; a single axis gets 16 times as many.
_SITES = (64, 96, 144, 216, 324)
# Two extrapolations this close end the refinement. On the finest lattice, the looser one will do.
_TIGHT, _LOOSE = 3e-4, 2e-3


@dataclass(frozen=True)
class ExactValues:
    """What ``exact_values`` returns: long-time values, in k_B per unit time.

    The thermodynamic uncertainty relation (TUR) says that any current J, summed over a long time τ,
    bounds the rate from below: S ≥ 2⟨J⟩² / (τ Var J). The three bounds here are that ratio for
    three currents. Where a value is None, ``reasons`` says why, under its name.

    Attributes:
        entropy_production: the true rate.
        tur_force: the TUR bound of the thermodynamic force.
        tur_field: the TUR bound of the field that was given.
        tur_best: the largest TUR bound of any current.

    >>> import torchep
    >>> values = torchep.exact_values(torchep.Ring())
    >>> print(values.tur_force <= values.tur_best <= values.entropy_production)
    True
    >>> values.tur_field, values.reasons
    (None, {'tur_field': 'no field was given'})
    """

    entropy_production: float | None
    tur_force: float | None
    tur_field: float | None
    tur_best: float | None
    reasons: dict[str, str]


def exact_values(system: System, field: FieldFunction | None = None) -> ExactValues:
    """Return the true rate of ``system``, and the long-time TUR bounds of its currents.

    The bound of a current J over a long time τ is 2⟨J⟩² / (τ Var J). It is given for the
    thermodynamic force, for the best of all currents, and for ``field``, which maps (..., dim) to
    (..., dim). Affine fields on linear systems are solved in closed form, in any dimension. All
    else needs one or two coordinates and constant diffusion, and is extrapolated from ever finer
    lattices.

    For the two beads of Li et al., Nat. Commun. 10, 1666 (2019), the force gives two thirds of the
    rate:

    >>> import torchep
    >>> values = torchep.exact_values(torchep.BeadSpring())
    >>> round(values.entropy_production, 3), round(values.tur_force, 3)
    (2.025, 1.344)
    """
    check_system(system)
    names = "entropy_production", "tur_force", "tur_field", "tur_best"
    if isinstance(system, MarkovJump) or system.layout is not None:
        why = "the system has many units" if system.layout else "states have no field"
        unknown = dict.fromkeys(names[1:], why)
        if system.entropy_production is None:
            unknown[names[0]] = "it has no closed form for this system"
        return ExactValues(system.entropy_production, None, None, None, unknown)
    if isinstance(system, DrivenSystem):
        unknown = dict.fromkeys(names, "a driven system has no steady state")
        return ExactValues(None, None, None, None, unknown)
    lattices = _Lattices(system)
    values: dict[str, float | None] = {}
    reasons: dict[str, str] = {}

    def rate() -> float:
        if system.entropy_production is not None:
            return system.entropy_production
        value = lattices.limit(lambda lattice: lattice.cumulants(lattice.force_weights()).mean)
        return value if value > lattices.negligible() else 0.0

    def bound(d: FieldFunction | None) -> float:
        if d is None:
            raise Unavailable("no field was given")
        if values["entropy_production"] == 0:
            evaluate(d, np.zeros((2, system.dimensions)))  # a wrong shape is still a mistake
            return 0.0
        if isinstance(system, LinearSystem) and (affine := affine_cumulants(system, d)):
            return affine.bound
        return lattices.limit(lambda grid: grid.cumulants(grid._line_integrals(d)), floor=False)

    def force() -> float:
        if values["entropy_production"] == 0:
            return 0.0
        if (known := system.force()) is not None:
            return bound(known)
        return lattices.limit(lambda lattice: lattice.cumulants(lattice.force_weights()))

    def best() -> float:
        if values["entropy_production"] == 0:
            return 0.0
        # Where the bounds nearly coincide, the lattice's error must not put them out of order.
        reached = [values[name] or 0.0 for name in ("tur_force", "tur_field")]
        value = max(lattices.limit(Lattice.best_bound), *reached)
        return min(value, values["entropy_production"] or value)

    routes = {
        "entropy_production": rate,
        "tur_force": force,
        "tur_field": lambda: bound(field),
        "tur_best": best,
    }
    for name, route in routes.items():
        try:
            values[name] = route()
        except Unavailable as reason:
            values[name], reasons[name] = None, str(reason)
    return ExactValues(**values, reasons=reasons)


class _Lattices:
    """Ever finer lattices on one box, each built once and only if needed."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.built: dict[tuple[int, bool], Lattice] = {}
        self.box: tuple[np.ndarray, np.ndarray] | None = None
        self.failure = None
        if system.diffusion is None and not isinstance(system, LangevinSystem):
            self.failure = "needs overdamped diffusion with every coordinate observed"
        elif system.dimensions > 2:
            self.failure = f"needs a lattice, which {system.dimensions} dimensions rule out"
        elif system.diffusion is None:
            self.failure = "needs a lattice, which takes constant diffusion only"

    def get(self, sites: int, floor: bool) -> Lattice:
        if (sites, floor) not in self.built and not self.failure:
            try:
                self.box = self.box or default_box(self.system)
                self.built[sites, floor] = AlignedLattice(self.system, sites, *self.box, floor)
            except Unavailable as error:
                self.failure = str(error)
        if self.failure:
            raise Unavailable(self.failure)
        return self.built[sites, floor]

    def limit(self, measure: Callable[[Lattice], float | Cumulants], floor: bool = True) -> float:
        """Extrapolate ``measure``, or its TUR bound, to a lattice spacing of zero.

        The error of a lattice is of second order in its spacing.
        """
        areas, results, limits = [], [], []
        for sites in _SITES:
            sites *= 16 if self.system.dimensions == 1 else 1
            lattice = self.get(sites, floor)
            areas.append(1 / (sites - (not any(self.system.period))) ** 2)
            results.append(np.array(measure(lattice)))
            if not results[-1].any():
                return 0.0
            if len(results) > 1:
                slope = (results[-1] - results[-2]) / (areas[-1] - areas[-2])
                limit = results[-1] - slope * areas[-1]
                if limit.ndim:
                    limit = Cumulants(*limit).bound if limit[1] > 0 else np.nan
                limits.append(float(limit))
            if len(limits) > 1:
                change = abs(limits[-1] - limits[-2])
                if change <= _TIGHT * limits[-1] + self.negligible():
                    return max(limits[-1], 0.0)
        if change <= _LOOSE * limits[-1]:
            return limits[-1]
        raise Unavailable(
            "the finest lattices disagree: the field is too rough, or the drift too strong for "
            "the noise"
        )

    def negligible(self) -> float:
        """Return a rate that counts as zero, since no relative tolerance is met at zero."""
        if self.system.entropy_production is not None:
            return 1e-6 * self.system.entropy_production
        assert self.system.diffusion is not None
        lattice = next(iter(self.built.values()))
        x, p = lattice.positions, lattice.probability
        return 1e-6 * float((self.system.diffusion.diagonal() / (p @ (x - p @ x) ** 2)).min())
