# The test digits move away from the training digits by degrees. The gain is over the first method.
cases:
  - {data: mnist, basis: identity, change: shift, degrees: [0, 3, 6, 9, 12]}
  - {data: mnist, basis: identity, change: turn, degrees: [0, 30, 60, 90]}
  - {data: mnist, basis: identity, change: thicken, degrees: [-2, -1, 0, 1]}
  - {data: mnist, basis: identity, change: discs, degrees: [0, 0.25, 0.5, 1]}
methods: [fixed, fixed-stationary, paper, paper-no-coupling]
limits:  # the best on val, over these changes
  fixed: {strength: 1.2}
  fixed-stationary: {strength: 1.0}
rates: [0.3]
snrs: [30]
count: 30
figures: [drift]
