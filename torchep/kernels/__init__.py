"""Kernel regression of the mean velocity, and the estimators built on it."""

from torchep.kernels.held_out import kernel_temporal

__all__ = ["kernel_temporal"]
