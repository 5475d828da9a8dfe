# Soft particles whose repulsion also pushes sideways, in a periodic square. The rate is about 142.
format_version: 1
system:
  kind: odd_particles
  particles: 100
  density: 1
  epsilon: 0.5
simulation:
  steps: 20000
  dt: 2e-3
layout: particles
seed: 0
