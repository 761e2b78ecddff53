"""Step 3 of Algorithm 2, `eq.2.11`, with one bias for each band and one coupling."""

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from amrf_torch._tracing import constant, number
from amrf_torch.mrf.bands import Bands
from amrf_torch.mrf.neighbourhood import neighbour_sum
from amrf_torch.mrf.potentials import Potentials

# Keeps the fit finite where the neighbours predict every spin.
RIDGE = 1.0
# Newton's method overshoots on a logistic loss when it starts far out.
MAX_STEP = 1.0


def tied_potentials(tied: Tensor, bands: Bands) -> Potentials:
    """Expand `(..., K + 1)` parameters, the biases and then the coupling, to potentials."""
    return Potentials(
        bands.spread(tied[..., :-1]), tied[..., -1:, None], tied=tied, depth=bands.depth
    )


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
    around = neighbour_sum(spins, depth=bands.depth) if coupling else torch.zeros_like(spins)
    tied = spins.new_zeros(*spins.shape[:-2], bands.count + 1) if start is None else start
    if not coupling:
        tied = pad(tied[..., :-1], (0, 1))
    ridge, limit, one = (number(value, spins) for value in (RIDGE, MAX_STEP, 1.0))
    # With m = tanh(bias + J·around), the score of the bias is b - m and its curvature 1 - m².
    for _ in range(steps):
        bias, weight = tied.split_with_sizes([bands.count, 1], -1)
        mean = torch.addcmul(bands.spread(bias), around, weight[..., None]).tanh_()
        error, spread = spins - mean, torch.addcmul(one, mean, mean, value=-1)
        mixed = spread * around
        bias_score = torch.sub(bands.sum(error), bias, alpha=RIDGE)
        weight_score = torch.sub(_total(error * around), weight, alpha=RIDGE)
        diagonal, border = bands.sum(spread) + ridge, bands.sum(mixed)
        ratio = border / diagonal
        schur = _less_product(_total(mixed * around) + ridge, ratio, border)
        weight_step = _less_product(weight_score, ratio, bias_score) / schur
        bias_step = torch.addcmul(bias_score, border, weight_step, value=-1) / diagonal
        step = torch.cat([bias_step, weight_step], -1)
        largest = vector_norm(step * _reach(bands.count, step), torch.inf, -1, keepdim=True)
        tied = torch.addcdiv(tied, step, largest.maximum(limit), value=MAX_STEP)
    return tied_potentials(tied, bands)


@constant
def _reach(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return how far each parameter moves a node's field: J acts through about four neighbours."""
    return pad(torch.ones(count, dtype=dtype, device=device), (0, 1), value=4)


def _less_product(total: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Subtract the inner product along the last axis."""
    if first.shape[-1] == 1:
        return torch.addcmul(total, first, second, value=-1)
    return total - (first * second).sum(-1, keepdim=True)


def _total(values: Tensor) -> Tensor:
    return values.sum((-2, -1)).unsqueeze(-1)
