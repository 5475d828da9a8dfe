"""Groups of recordings, or stretches of one, measured by one method and compared."""

from torchep.comparison.result import Comparison
from torchep.comparison.run import compare

__all__ = ["Comparison", "compare"]
