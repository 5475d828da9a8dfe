# Two beads from strong driving to near equilibrium, three seeds each:
#   torchep sweep temperature_sweep --out runs/temperature
format_version: 1
system:
  kind: beads
  beads: 2
  t_hot: 250
simulation:
  steps: 60000
  dt: 1e-2
  batch: 10
sweep:
  system.t_cold: [25, 50, 75, 125, 175]
  seed: [0, 1, 2]
launcher:
  kind: local
