"""From trajectories to a report."""

from torchep.estimators.entry import apply, estimate

__all__ = ["apply", "estimate"]
