"""Step 3 of Algorithm 2, eq. (12), with one bias for each band and one coupling."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch._tensors import dot
from amrf_torch.mrf.bands import Bands
from amrf_torch.mrf.potentials import Potentials

# Keeps the fit finite where the neighbours predict every spin.
RIDGE = 1.0
# Newton's method overshoots on a logistic loss when it starts far out. This is in log odds.
MAX_STEP = 2.0
# A step in J moves a node's field about this many times as far, through its neighbours.
REACH = 4.0


def tied_potentials(tied: Tensor, bands: Bands) -> Potentials:
    """Expand `(..., K + 1)` parameters, the biases and then the coupling, to potentials."""
    field, coupling = bands.spread(tied[..., :-1]), tied[..., -1:, None]
    return Potentials(field, coupling, tied=tied, depth=bands.depth, topology=bands.graph)


def fit_tied(
    spins: Tensor,
    bands: Bands,
    *,
    start: Tensor | None = None,
    steps: int = 6,
    coupling: bool = True,
) -> Potentials:
    """Maximise each sample's Σᵢ log p(bᵢ | neighbours) by Newton's method.

    This is a logistic regression of bᵢ on its band and on the sum of its neighbours.
    The Hessian is diagonal but for the coupling's row and column, so a step is in closed form.

    Args:
        spins: b in [-1, 1], `(..., 1, height, width)`.
        start: the `tied` parameters of an earlier fit.
        coupling: False holds J at 0.
    """
    around = bands.neighbours.sum(spins) if coupling else torch.zeros_like(spins)
    tied = spins.new_zeros(*spins.shape[:-2], bands.count + 1) if start is None else start
    if not coupling:
        tied = pad(tied[..., :-1], (0, 1))
    # The log odds of b = 1 are bias + weight·around, with (bias, weight) = 2(h, J).
    theta, on, ridge = 2 * tied, (spins + 1) / 2, RIDGE / 4
    for _ in range(steps):
        bias, weight = theta.split([bands.count, 1], -1)
        predicted = torch.addcmul(bands.spread(bias), around, weight[..., None]).sigmoid_()
        error, curvature = on - predicted, predicted * (1 - predicted)
        score = torch.cat([bands.sum(error), _total(error * around)], -1) - ridge * theta
        mixed = curvature * around
        diagonal, border = bands.sum(curvature) + ridge, bands.sum(mixed)
        bias_step, weight_step = _solve(diagonal, border, _total(mixed * around) + ridge, score)
        largest = torch.cat([bias_step, REACH * weight_step], -1).abs().amax(-1, keepdim=True)
        theta = theta + torch.cat([bias_step, weight_step], -1) / (largest / MAX_STEP).clamp_min(1)
    return tied_potentials(theta / 2, bands)


def _solve(diagonal: Tensor, border: Tensor, corner: Tensor, score: Tensor) -> tuple[Tensor, ...]:
    """Solve [[diag(diagonal), border], [borderᵀ, corner]]·(u, v) = score by elimination."""
    ratio, first, last = border / diagonal, score[..., :-1], score[..., -1:]
    v = (last - dot(ratio, first)) / (corner - dot(ratio, border))
    return (first - border * v) / diagonal, v


def _total(values: Tensor) -> Tensor:
    return values.flatten(-2).sum(-1, keepdim=True)
