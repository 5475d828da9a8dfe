# The two-bead model of Li, Horowitz, Gingrich and Fakhri (2019), with a Gaussian basis trained by
# Lightning. The exact rate is 2.025.
format_version: 1
system:
  kind: beads
  beads: 2
  t_hot: 250
  t_cold: 25
  spring: 1
  friction: 1
simulation:
  steps: 120000
  dt: 1e-3
  batch: 50
  method: euler
field:
  family: gaussian
fit: lightning
seed: 0
