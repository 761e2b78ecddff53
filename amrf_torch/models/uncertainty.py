"""How far an estimate may be off, for estimators that do not say so themselves."""

import torch
from torch import Tensor

from amrf_torch.bases.base import Basis
from amrf_torch.models.loop import Estimate
from amrf_torch.models.problem import Problem


def spread_variance(variance: Tensor, basis: Basis) -> Tensor:
    """Return the variance of the signal's values, given that of its coefficients."""
    return variance if basis.is_identity else variance.mean(1, keepdim=True).expand_as(variance)


@torch.no_grad()
def unseen_share(estimate: Estimate, signal: Tensor, problem: Problem) -> Tensor:
    """Return `Outcome.unseen`."""
    y, error = problem.y, estimate.unseen
    if error is None:
        residual = (y - problem.sensing.forward(signal)).square().mean(1)
        fitted = (estimate.support.mean(1) * signal.shape[1] / y.shape[1]).clamp_max(0.9)
        error = torch.maximum(residual / (1 - fitted).square(), estimate.noise_variance)
    return error / y.square().mean(1).clamp_min(torch.finfo(y.dtype).tiny)
