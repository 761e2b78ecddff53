# The shipped `mnist-damping` weights. docs/data.md describes the files in datasets/.
solver:
  learn: damping
  stages: 6
  steps: 3
  node_fields: true
model:
  tuning_rate: 0.015
data:
  source: datasets/mnist.npz
  batch_size: 32
  steps_per_epoch: 150
  validation_count: 200
trainer:
  max_epochs: 10
