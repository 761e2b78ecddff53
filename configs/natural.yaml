# The last part of the training of the `natural` weights: see docs/training.md.
# docs/data.md describes the files in datasets/.
seed_everything: 1
solver:
  basis:
    class_path: amrf_torch.bases.WaveletBasis
    init_args: {shape: [32, 32], name: db4, levels: 3, shifts: 1}
  learn: conv
  stages: 3
  steps: 3
model:
  learning_rate: 0.0025
  tuning_rate: 0.005
data:
  source: datasets/cifar10.npz
  augment: flip
  batch_size: 16
  snrs: [4, 45]
  weight: 0.3
  steps_per_epoch: 300
  mix:
    - {source: datasets/bsd400.npz, sensing: blocks, size: 64, batch_size: 4, weight: 0.4,
       rates: [0.08, 0.4], noiseless: 0.8, validation_rate: 0.25, validation_snr: null}
    - {source: datasets/bsd400.npz, sensing: blocks, size: 96, batch_size: 2, weight: 0.2,
       rates: [0.08, 0.35], noiseless: 0.9, validation_rate: 0.1, validation_snr: null}
    - {source: datasets/bsd400.npz, sensing: hadamard, size: 64, batch_size: 4, weight: 0.1,
       noiseless: 0.4}
trainer:
  max_epochs: 28
  precision: bf16-mixed
