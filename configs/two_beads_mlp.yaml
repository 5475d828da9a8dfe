# The two-bead model, with a multilayer perceptron as the field. The exact rate is 2.025.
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
  family: mlp
fit: lightning
seed: 0
