"""Channels that start at different times. Side by side, one would seem to lead the other."""

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import listing

# Channels are sampled together if their times differ by less than this share of a step.
_SLACK = 0.02


def common_rows(
    names: list[str], starts: np.ndarray, rows: np.ndarray, step: float | None
) -> tuple[np.ndarray, int]:
    """Return how many samples each channel skips, and how many all then have."""
    leads = (starts.max() - starts) / (step or np.nan) if np.ptp(starts) else 0 * starts
    shared = (rows - np.round(leads)).min()
    if not (np.abs(leads - np.round(leads)).max() < _SLACK and shared > 1):
        raise InputError(
            f"The channels {listing(names)} start up to {np.ptp(starts):.6g} s apart, and were not "
            "sampled at the same times. Choose others with --columns. If the start times are "
            "wrong, give --time_column none and --dt."
        )
    return np.round(leads).astype(np.int64), int(shared)
