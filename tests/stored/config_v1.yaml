format_version: 1
system:
  kind: beads
  beads: 2
  t_hot: 250
  t_cold: 25
  spring: 1
  wall_spring: null
  friction: 1
  temperatures: null
simulation:
  steps: 120000
  dt: 0.001
  batch: 2
  method: euler
  dtype: float32
field:
  family: auto
  centres: null
  trainable_centres: false
  antisymmetric: false
  hidden: [64, 64]
fit: auto
training:
  max_epochs: 60
  patience: 10
  batch_size: null
  learning_rate: 0.01
  devices: 1
  nodes: 1
window: null
period: null
components: null
folds: null
kernel: true
device: cpu
seed: 0
