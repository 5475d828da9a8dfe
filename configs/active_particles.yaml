# Active Brownian particles that repel each other, in a periodic square. The rate is about 650.
format_version: 1
system:
  kind: active_particles
  particles: 50
  density: 0.05
  speed: 4
  repulsion: 20
simulation:
  steps: 20000
  dt: 5e-3
layout: particles
seed: 0
