# A kinetic Ising model: ten spins, each of which follows six others. The exact rate is 5.999.
format_version: 1
system:
  kind: ising
  spins: 10
  beta: 1.0
simulation:
  steps: 50000
  dt: 1
layout: raster
seed: 0
