"""Limits on input, set above what users bring and checked before memory is taken."""

MAX_DIMENSIONS = 1024
MAX_SEED = 2**63 - 1
