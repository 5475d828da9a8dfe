# A particle driven round a ring, over a periodic potential. The exact rate is 1.544.
format_version: 1
system:
  kind: ring
  drive: 1.5
  amplitude: 1.5
  diffusion: 1
simulation:
  steps: 5000
  dt: 1e-2
  batch: 200
seed: 0
