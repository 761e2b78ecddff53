# The last part of the training of the `mnist` weights: see docs/training.md.
# docs/data.md describes the files in datasets/.
seed_everything: 2
solver:
  learn: conv
  stages: 6
  steps: 2
model:
  learning_rate: 0.0015
  tuning_rate: 0.004
data:
  source: datasets/mnist.npz
  augment: shift
  batch_size: 24
  snrs: [3, 42]
  noiseless: 0.05
  steps_per_epoch: 300
  validation_count: 200
  weight: 0.4
  mix:
    - {weight: 0.6, rates: [0.2, 0.4], snrs: [24, 38], noiseless: 0}
trainer:
  max_epochs: 22
  precision: bf16-mixed
