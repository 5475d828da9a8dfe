"""Many two-valued units, such as spins or neurons."""
