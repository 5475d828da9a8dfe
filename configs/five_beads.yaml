# Five beads, with temperatures that fall evenly along the chain. The exact rate is 0.6298.
format_version: 1
system:
  kind: beads
  beads: 5
  t_hot: 250
  t_cold: 25
  spring: 1
  friction: 1
simulation:
  steps: 150000
  dt: 4e-3
  batch: 20
  method: euler
seed: 0
