"""The other half of VAMP: from r and τ, through the prior and the MRF, to the estimate."""

from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import lerp, variance_floor
from amrf_torch.estimators.ep.state import Controls, EPState
from amrf_torch.mrf.mean_field import shared_sum, sweep
from amrf_torch.priors.bounded import BoundedPosterior
from amrf_torch.priors.mixture import Posterior

# Shifts drop out when their ℓ₁ norm exceeds the unshifted one's by this much, give or take.
SHIFT_MARGIN, SHIFT_SOFTNESS = 0.025, 0.01


def denoise(
    state: EPState, controls: Controls, r: Tensor, tau: Tensor, innovation: Tensor
) -> tuple[dict[str, Any], Tensor]:
    """Return the changes to the state, and the divergence ∂x/∂r in the shape of τ.

    r is flat. τ is one for each sample, `(batch, 1, 1)`, or a flat map like r.

    1. Each coefficient of r gives evidence, and mean field turns that into the support.
    2. The support gives the posterior mean and variance, and those the signal.
    3. The prior is learned from the posterior.
    """
    basis, potentials, bounds = state.basis, controls.potentials, controls.bounds
    # A value that is off rests at 0, or at the nearer bound if they leave 0 out.
    rest = torch.zeros_like(r).clamp(*bounds) if bounds and basis.is_identity else None
    observed = basis.to_views(r if rest is None else r - rest)
    local_tau = basis.localise(tau) if tau.ndim == 2 else tau.view(-1, 1, 1, 1, 1)
    mixture, field, memory = controls.prior(state, observed, local_tau)
    arguments = mixture, observed, controls.scaled("cavity_variance", local_tau)
    if bounds and rest is not None:
        posterior: Posterior = BoundedPosterior(
            *arguments, *((side - rest).view_as(observed) for side in bounds)
        )
    else:
        posterior = Posterior(*arguments)

    odds = controls.scaled("evidence", posterior.evidence).add(field, alpha=2)
    swept = sweep(state.belief, potentials, odds, state.around)
    belief = lerp(state.belief, swept, controls.field_share)
    around = shared_sum(potentials, belief)
    posterior.decide(sweep(belief, potentials, odds, around))  # undamped: it answers to this r

    shifts = _shift_weights(observed)
    signal = basis.from_views(posterior.mean if shifts is None else posterior.mean * shifts)
    cavity = r, tau, innovation
    signal, variance, kept = controls.corrected(state, cavity, signal, posterior.variance)
    weighted = variance if shifts is None else variance * shifts
    if tau.ndim == 2:
        divergence = basis.delocalise(weighted / local_tau)
    else:
        divergence = weighted.reshape(tau.shape[0], 1, -1).mean(2, keepdim=True) / tau

    if rest is not None:
        signal = signal + rest
    elif bounds:  # a value that a bound holds no longer follows r
        free = ((signal > bounds[0]) & (signal < bounds[1])).to(signal.dtype)
        divergence = divergence * (free if tau.ndim == 2 else free.mean(1).view_as(tau))
        signal = signal.clamp(*bounds)
    changes = {"signal": signal, "coefficients": posterior.mean, "variance": variance}
    return changes | {
        "support": posterior.support,
        "belief": belief,
        "around": around,
        "prior": state.prior.learn(basis, posterior, shifts),
        "memory": kept if memory is None else memory,
    }, divergence


def _shift_weights(observed: Tensor) -> Tensor | None:
    """Weigh the cyclic shifts, with mean 1. A signal that is sparse unshifted has only that."""
    if observed.shape[1] == 1:
        return None
    norms = observed.abs().sum((2, 3, 4), keepdim=True) + variance_floor(observed)
    excess = norms[:, 1:].mean(1, keepdim=True) / norms[:, :1] - 1
    others = torch.sigmoid((SHIFT_MARGIN - excess) / SHIFT_SOFTNESS).expand_as(norms[:, 1:])
    weights = torch.cat([torch.ones_like(norms[:, :1]), others], 1)
    return weights / weights.mean(1, keepdim=True)
