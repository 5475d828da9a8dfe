"""Model systems that simulate themselves, in a steady state or driven. k_B = 1 throughout."""

from torchep.systems.base import System
from torchep.systems.driven import DrivenSystem, Erasure
from torchep.systems.driven_linear import DrivenLinearSystem, DrivenTrap
from torchep.systems.inertial import InertialLangevinSystem, InertialLinearSystem, InertialRing
from torchep.systems.ising import KineticIsing
from torchep.systems.jumps import FlashingRatchet, MarkovJump
from torchep.systems.langevin import LangevinSystem
from torchep.systems.linear import BeadSpring, LinearSystem
from torchep.systems.many import ActiveParticles, OddParticles, TwoFields
from torchep.systems.nonlinear import Ring, Swirl
from torchep.systems.observed import Observed

__all__ = [
    "ActiveParticles",
    "BeadSpring",
    "DrivenLinearSystem",
    "DrivenSystem",
    "DrivenTrap",
    "Erasure",
    "FlashingRatchet",
    "InertialLangevinSystem",
    "InertialLinearSystem",
    "InertialRing",
    "KineticIsing",
    "LangevinSystem",
    "LinearSystem",
    "MarkovJump",
    "Observed",
    "OddParticles",
    "Ring",
    "Swirl",
    "System",
    "TwoFields",
]
