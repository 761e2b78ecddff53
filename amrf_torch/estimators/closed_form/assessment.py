"""How far the estimate of Algorithm 1 may be off."""

from torch import Tensor

from amrf_torch.estimators.closed_form import equations
from amrf_torch.linear.marginal import Posterior

# The variances are fitted to y and then taken as known. Where the fit uses up every measurement,
# the error is typically this many times the posterior variance.
OVERCONFIDENCE = 3.0


def unseen_error(posterior: Posterior) -> Tensor:
    """Return the mean of 1/ηᵢ, the variance of a measurement given all the others."""
    return posterior.precision.reciprocal().mean(1)


def inflation(posterior: Posterior) -> Tensor:
    """Return the factor `(batch, 1)` by which the error exceeds the posterior variance."""
    fitted = equations.determination(posterior).flatten(1).sum(1, keepdim=True)
    return 1 + (OVERCONFIDENCE - 1) * fitted / posterior.precision.shape[1]
