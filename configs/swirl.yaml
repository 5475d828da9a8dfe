# A flow that turns both ways, so that a linear field misses most of it. The exact rate is 9.273.
format_version: 1
system:
  kind: swirl
  amplitude: 3
  wavenumber: 2
simulation:
  steps: 5000
  dt: 2e-3
  batch: 400
seed: 0
