# The recipe for the `universal` weights. It has never been run from nothing in one go.
# docs/data.md describes the files in datasets/.
# Strided convolutions, several coils, coded snapshots and Haar patterns are left out, for testing.
seed_everything: 1
solver:
  basis: local-dct
  method: splitting
  learn: conv
  stages: 5
  steps: 2
  width: 48
model:
  learning_rate: 0.001
  tuning_rate: 0.004
  schedule_steps: 11000
data:
  source: datasets/bsd400.npz
  size: 64
  augment: vary
  batch_size: 2
  snrs: [15, 50]
  noiseless: 0.1
  validation_count: 4
  steps_per_epoch: 500
  denoising_epochs: 9
  sensing: hadamard
  rates: [0.08, 0.5]
  validation_rate: 0.25
  mix:
    - {sensing: blocks, size: 66, weight: 2.5, rates: [0.08, 0.3], noiseless: 0.7, validation_snr: null}
    - {sensing: pixels, weight: 0.8, rates: [0.15, 0.6]}
    - {sensing: fourier, rates: [0.08, 0.35]}
    - {sensing: lines, rates: [0.15, 0.4]}
    - {sensing: radial, weight: 1.2, rates: [0.1, 0.35], noiseless: 0.6}
    - {sensing: sequency, rates: [0.1, 0.35]}
    - {sensing: blur}
    - {sensing: motion}
    - {sensing: radon, rates: [0.15, 0.5]}
trainer:
  max_epochs: 20
  precision: bf16-mixed
