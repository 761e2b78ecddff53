"""Sparse Bayesian learning under a reweighted Laplace prior (Zhang, Wei and others, 2016)."""

import numpy as np

from amrf_torch.baselines.per_sample import Fit, PerSample, condition, settled
from amrf_torch.bases import Basis

# The authors allow 300 passes, but the later ones prune too much of an image.
PASSES, TOLERANCE = 20, 1e-3
# Their start of 1 depends on the units, so y gets this root mean square.
UNIT = 0.02
# Added to each squared residual, so that no noise variance reaches 0. They use 1e-5 in their units.
RESIDUAL_FLOOR = 1e-8


class RLPHCS(PerSample):
    """Learns a variance and a Laplace rate for each coefficient, and a noise for each measurement.

    Its support is γ, the degree to which the data determine a coefficient.
    """

    def fit(self, matrix: np.ndarray, y: np.ndarray, basis: Basis) -> Fit:
        y, (rows, columns) = UNIT * y, matrix.shape
        prior, rate, noise, x = np.ones(columns), np.ones(columns), np.ones(rows), np.zeros(columns)
        passes, done = 0, False
        while passes < PASSES and not done:
            quality, sparsity, precision = condition(matrix, y, prior, noise)
            old, x, determination = x, prior * quality, (prior * sparsity).clip(max=1)
            variance = prior * (1 - determination)
            moment = x**2 + variance
            prior = 2 * moment / (1 + np.sqrt(1 + 4 * rate * moment))
            noise = np.sqrt(((matrix @ x - y) ** 2 + RESIDUAL_FLOOR) / precision)
            rate = 2 / prior
            passes, done = passes + 1, settled(x, old, TOLERANCE)
        return Fit(x / UNIT, determination, noise.mean() / UNIT**2, passes, variance / UNIT**2)
