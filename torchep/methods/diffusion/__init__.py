"""What the methods for diffusion share, whether it is seen as tracks, as repeats or as many units.

``equations`` solves for a field's weights, ``growth`` chooses its size, ``choice`` weighs it
against a network, and ``calibration`` takes its current to zero lag. Each kind of data supplies
only its own sums.
"""
