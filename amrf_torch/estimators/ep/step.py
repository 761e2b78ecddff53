"""One step of expectation propagation, and the state that it carries."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from amrf_torch._tensors import variance_floor
from amrf_torch.estimators.base import State
from amrf_torch.estimators.ep.coherence import Coherence
from amrf_torch.estimators.ep.measurement import extrinsic, observe
from amrf_torch.estimators.ep.tuning import StepTuning
from amrf_torch.linear.system import System
from amrf_torch.mrf.mean_field import DAMPING as FIELD_DAMPING
from amrf_torch.mrf.mean_field import make_sweep, shared_sum
from amrf_torch.priors.bands import BandPrior
from amrf_torch.priors.direct import DirectPrior
from amrf_torch.priors.mixture import Posterior
from amrf_torch.priors.refine import Network, refine_estimate, refine_prior

# The share of a new message that is taken.
DAMPING = 0.9
# Before this many steps the message still moves fast, and momentum would overshoot.
MOMENTUM_START = 15
# Shifted views drop out when their ℓ₁ norm exceeds the first view's by this much, give or take.
VIEW_MARGIN, VIEW_SOFTNESS = 0.025, 0.01


@dataclass(frozen=True, kw_only=True)
class EPState(State):
    """Adds what expectation propagation carries from step to step.

    Attributes:
        measurements: y in the system's coordinates, divided by the signal's scale.
        mean, mean_variance: μ and g, the message to the measurements.
        restraint: a factor on each sample's damping, `(batch, 1, 1)`.
        belief: the damped state of mean field, like `support`.
        prior: the distribution of the coefficients, as learned so far.
        around: the `shared_sum` of the belief, which ends one step and starts the next.
        move: the last change in μ, where the matrix calls for momentum.
        memory: of the refiner, if there is one.
    """

    system: System
    coherence: Coherence
    restraint: Tensor
    measurements: Tensor
    mean: Tensor
    mean_variance: Tensor
    belief: Tensor
    prior: DirectPrior | BandPrior
    around: Tensor | None = None
    move: Tensor | None = None
    memory: Tensor | None = None


def _view_weights(observed: Tensor) -> Tensor | None:
    """Weigh the shifted views, with mean 1. A signal that is sparse in the first has only that."""
    if observed.shape[1] == 1:
        return None
    norms = observed.abs().sum((2, 3, 4), keepdim=True) + variance_floor(observed)
    excess = norms[:, 1:].mean(1, keepdim=True) / norms[:, :1] - 1
    others = torch.sigmoid((VIEW_MARGIN - excess) / VIEW_SOFTNESS).expand_as(norms[:, 1:])
    weights = torch.cat([torch.ones_like(norms[:, :1]), others], 1)
    return weights / weights.mean(1, keepdim=True)


def _accelerate(state: EPState, mean: Tensor) -> tuple[Tensor, Tensor | None]:
    """Add momentum to the next μ, if the matrix calls for it. Return μ and its move."""
    momentum = state.coherence.momentum
    if momentum is None or not state.has_estimate:
        return mean, None
    if state.move is not None:
        floor = variance_floor(mean)
        agreement = cosine_similarity(mean - state.mean, state.move, -1, floor).clamp_min(0)
        late = (state.iterations >= MOMENTUM_START)[:, None]
        mean = torch.addcmul(mean, momentum * (late * agreement)[..., None], state.move)
    return mean, mean - state.mean


def take_step(state: EPState, tuning: StepTuning | None, network: Network | None) -> EPState:
    """One step.

    1. The measurements turn the last message into r, the signal plus white noise of variance τ.
    2. Each coefficient of r gives evidence, and mean field turns that into the support.
    3. The support gives the posterior mean and variance, from which the prior is learned.
    4. What the prior added to r is the next message, damped.
    """
    system, basis, memory = state.system, state.basis, state.memory

    def tuned(value: Any, name: str) -> Any:
        return value if tuning is None else value * getattr(tuning.gains, name)

    noise = tuned(state.noise[:, None, None], "noise")
    seen = observe(
        system, state.measurements, state.mean, state.mean_variance, noise, state.coherence.means
    )
    scales = system.scales
    observed = basis.to_views(system.join(seen.signal if scales is None else seen.signal / scales))
    noise_map = seen.variance if scales is None else seen.variance / scales.square()
    noise_map = system.join(noise_map.expand_as(seen.signal))
    uniform = system.groups == 1 and scales is None
    blur = seen.variance[..., None, None] if uniform else basis.localise(noise_map)

    mixture, potentials, odds = state.prior.mixture(basis), state.potentials, None
    if tuning is not None:
        mixture = tuning.adjust_mixture(mixture)
        potentials = tuning.adjust_potentials(potentials, chain=observed.shape[-2] == 1)
    if network is not None and basis.is_identity:
        mixture, odds, memory = refine_prior(
            network, memory, mixture, observed, blur, state.coefficients
        )
    posterior = Posterior(mixture, observed, tuned(blur, "observed_variance"))
    evidence = tuned(posterior.evidence, "evidence")
    evidence = evidence if odds is None else evidence + odds
    damping = FIELD_DAMPING if tuning is None else 1 / (1 + 1 / tuning.gains.field_damping)
    sweep = make_sweep(potentials, evidence)
    belief = torch.lerp(state.belief, sweep(state.belief, state.around), damping)
    around = shared_sum(potentials, belief)
    posterior.decide(sweep(belief, around))  # undamped, so that it answers to this step's r

    views, coefficients, variance = _view_weights(observed), posterior.mean, posterior.variance
    signal = basis.from_views(coefficients if views is None else coefficients * views)
    share = variance if views is None else variance * views
    if network is not None and not basis.is_identity:
        r, innovation = system.join(seen.signal), system.join(seen.innovation)
        previous = state.signal if state.has_estimate else signal
        signal, stretch, memory = refine_estimate(
            network, memory, basis.shape, signal, r, innovation, previous, noise_map
        )
        factor = basis.localise(stretch.exp())
        share, variance = share * factor, variance * factor
    if uniform:
        divergence = share.flatten(1).mean(1)[:, None, None] / seen.variance
    else:
        divergence = system.split(basis.delocalise(share / blur)).mean(2, keepdim=True)

    estimate = system.split(signal) if scales is None else system.split(signal) * scales
    mean, mean_variance = extrinsic(estimate, seen, tuned(divergence, "divergence"))
    damping = DAMPING if state.has_estimate else 1.0
    taken = 1 - (1 - damping) ** tuned(1.0, "variance_damping") if state.has_estimate else 1.0
    mean = torch.lerp(state.mean, mean, state.restraint * tuned(damping, "damping"))
    mean, move = _accelerate(state, mean)
    return replace(
        state,
        signal=signal,
        coefficients=coefficients,
        variance=variance,
        support=posterior.support,
        noise=seen.noise.flatten(),
        misfit=seen.misfit,
        has_estimate=True,
        mean=mean,
        move=move,
        mean_variance=torch.lerp(state.mean_variance, mean_variance, state.restraint * taken),
        belief=belief,
        around=around,
        prior=state.prior.learn(basis, posterior, views),
        memory=memory,
    )
