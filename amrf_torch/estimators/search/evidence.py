"""The log probability of a support S and of y, up to a constant.

y has norm 1, and so has a typical column of Φ. The values on S are N(0, σ²/λ), the noise is
N(0, σ²), and σ² is integrated out under a prior that is flat in its logarithm:

    log p(y | S, λ) = -½ log det(I + ΦₛᵀΦₛ/λ) - (M/2) log Q,    Q = min ‖y - Φₛz‖² + λ‖z‖².
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# λ takes this many values, from 1 down in steps of √2. On a grid it is locally constant in y and A.
RIDGES = 170


@dataclass(frozen=True)
class Fit:
    """A support at its best λ. All are `(batch,)`.

    Attributes:
        ridge: λ, the noise variance over that of a value.
        misfit: Q.
        likelihood: log p(y | S, λ). It is 0 for the empty support.
    """

    ridge: Tensor
    misfit: Tensor
    likelihood: Tensor


def fit_ridge(
    gains: Tensor, energies: Tensor, rest: Tensor, rows: int, *, noiseless: float = 0.0
) -> Fit:
    """Find the best λ.

    Args:
        gains: the squared singular values of Φₛ, `(batch, K)`.
        energies: the squared projections of y on its left vectors, `(batch, K)`.
        rest: the energy of y outside their span, `(batch,)`.
        rows: M.
        noiseless: the prior log odds of the smallest λ against each other one.
    """
    ridges = 2 ** (-0.5 * torch.arange(RIDGES, dtype=gains.dtype, device=gains.device))
    spread = 1 + gains[:, None] / ridges[:, None]
    misfit = rest[:, None] + (energies[:, None] / spread).sum(2)
    likelihood = -(spread.log().sum(2) + rows * misfit.log()) / 2
    best = (likelihood + noiseless * (ridges == ridges[-1])).argmax(1, keepdim=True)
    return Fit(ridges[best[:, 0]], misfit.gather(1, best)[:, 0], likelihood.gather(1, best)[:, 0])


def log_prior(count: Tensor, attached: Tensor, nodes: int, neighbours: int) -> Tensor:
    """Return log p(S) with the MRF's rates integrated out, which makes all sizes comparable.

    Either the `count` nodes are independent, or `attached` of them each follow an earlier
    neighbour and the others start a cluster. With 0 `neighbours` they are independent.
    """
    independent = _log_draws(count, torch.full_like(count, nodes))
    if not neighbours:
        return independent
    starts = _log_draws(count - attached, nodes - attached)
    clustered = starts + _log_draws(attached, count * (neighbours // 2))
    return torch.logaddexp(independent, clustered) - math.log(2)


def _log_draws(ones: Tensor, draws: Tensor) -> Tensor:
    """Return the log probability of one sequence of coin flips, at a uniformly unknown rate."""
    return (ones + 1).lgamma() + (draws - ones + 1).lgamma() - (draws + 2).lgamma()
