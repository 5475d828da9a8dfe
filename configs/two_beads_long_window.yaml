# The best long-time bound for two beads, learned from trajectories. As fractions of the rate,
# the force gives 0.664 and no current passes 0.772: compare tur_field with the exact rate.
format_version: 1
system:
  kind: beads
  beads: 2
  t_hot: 250
  t_cold: 25
  spring: 1
  friction: 1
simulation:
  steps: 400000
  dt: 1e-2
  batch: 10
  method: exact
field:
  family: gaussian
fit: lightning
window: 5
seed: 0
