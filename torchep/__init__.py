"""Entropy production rates from trajectories.

The public interface is the names in ``__all__``. They load on first use, so that importing the
package, or asking the command line for help, does not import torch or Lightning.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "BeadSpring": "systems",
    "Comparison": "comparison",
    "CurrentData": "training",
    "CurrentModule": "training",
    "DrivenLinearSystem": "systems",
    "DrivenSystem": "systems",
    "DrivenTrap": "systems",
    "Erasure": "systems",
    "FieldSpec": "options",
    "FlashingRatchet": "systems",
    "InertialLangevinSystem": "systems",
    "InertialLinearSystem": "systems",
    "InertialRing": "systems",
    "InputError": "errors",
    "KineticIsing": "systems",
    "LangevinSystem": "systems",
    "LinearSystem": "systems",
    "MarkovJump": "systems",
    "Observed": "systems",
    "ActiveParticles": "systems",
    "OddParticles": "systems",
    "Report": "report",
    "Ring": "systems",
    "Swirl": "systems",
    "Training": "options",
    "Trajectories": "data.trajectories",
    "TwoFields": "systems",
    "apply": "api",
    "build_field": "training.tasks",
    "compare": "comparison",
    "dissipation_map": "currents",
    "estimate": "api",
    "exact_values": "exact",
    "export_field": "fields.storage",
    "load_field": "fields.storage",
    "read": "readers",
    "reversible_control": "data.control",
    "save_field": "fields.storage",
    "step_currents": "currents",
    "tur_ratio": "currents",
}
_MODULES = ("exact", "paper", "plots")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
