"""The Gaussian estimate with which most baselines end."""

from dataclasses import replace

from torch import Tensor

from amrf_torch.estimators.closed_form import equations
from amrf_torch.estimators.closed_form.estimator import noise_floor
from amrf_torch.estimators.dense import DenseState
from amrf_torch.linear.marginal import Marginal


def estimate_on_support(state: DenseState, prior: Tensor, *, noise_steps: int = 0) -> DenseState:
    """Return eq. (25) under the variances `prior`, which are 0 off the support.

    Args:
        prior: like `state.coefficients`.
        noise_steps: updates of σ² towards its maximum likelihood, from `state.noise`.
    """
    for step in range(noise_steps + 1):
        marginal = Marginal(state.matrix, prior, state.noise, skip_zeros=True)
        posterior = marginal.posterior(state.y)
        if step < noise_steps:
            noise = equations.pooled_noise_variance(posterior.residual, posterior.precision)
            state = replace(state, noise=noise + noise_floor(state.y))
    return state.with_estimate(
        equations.posterior_mean(posterior),
        variance=equations.posterior_variance(posterior),
        support=(prior > 0).to(prior.dtype).mean(2, keepdim=True),
    )
