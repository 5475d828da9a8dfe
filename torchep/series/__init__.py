"""Linear models of a stationary series, which the general method and its networks build on."""
