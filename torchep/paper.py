"""The estimators of Li, Horowitz, Gingrich and Fakhri, Nat. Commun. 10, 1666 (2019), as printed.

They measure a force on the data that it was fitted to, which biases them upward, and their
bandwidth changes with the unit of time. Use them to compare with the paper, and
``torchep.estimate`` for a number to quote.
"""

from torchep.kernels.in_sample import bandwidth, kernel_force, temporal_estimate, tur_estimate
from torchep.kernels.spatial import spatial_estimate

__all__ = ["bandwidth", "kernel_force", "spatial_estimate", "temporal_estimate", "tur_estimate"]
