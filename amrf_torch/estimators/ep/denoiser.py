"""The second half of a step: from r and τ, through the prior and the MRF, to the estimate."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch._tracing import number
from amrf_torch.bases import Basis
from amrf_torch.mrf import Potentials
from amrf_torch.mrf.mean_field import make_sweep, shared_sum
from amrf_torch.priors.bands import BandPrior
from amrf_torch.priors.bounded import BoundedPosterior
from amrf_torch.priors.direct import DirectPrior
from amrf_torch.priors.mixture import Mixture, Posterior

# Shifted views drop out when their ℓ₁ norm exceeds the first view's by this much, give or take.
VIEW_MARGIN, VIEW_SOFTNESS = 0.025, 0.01


class Noisy(NamedTuple):
    """The signal as seen through white noise.

    Attributes:
        signal: r, flat.
        variance: τ, one for each sample, `(batch, 1, 1)`, or a flat map like r.
        innovation: what the measurements added to the last message, like r.
    """

    signal: Tensor
    variance: Tensor
    innovation: Tensor


class Belief(NamedTuple):
    """What the denoiser keeps from step to step. `EPState` describes the first three."""

    prior: DirectPrior | BandPrior
    damped: Tensor
    around: Tensor | None


class Estimate(NamedTuple):
    """The denoiser's result, in the shapes of `State`.

    Attributes:
        divergence: the slope of the signal against r, in the shape of τ.
        memory: of a network that refines the estimate.
    """

    signal: Tensor
    coefficients: Tensor
    variance: Tensor
    support: Tensor
    divergence: Tensor
    memory: Tensor | None = None


@dataclass(frozen=True)
class Denoiser:
    """Finds the posterior of a noisy signal, and learns the prior from it.

    Attributes:
        damping: the share of a sweep of mean field that the belief takes.
        bounds: the least and the greatest values of the flat signal, both finite, or None.
    """

    basis: Basis
    potentials: Potentials
    damping: float | Tensor
    bounds: tuple[Tensor, Tensor] | None

    def __call__(self, noisy: Noisy, belief: Belief) -> tuple[Estimate, Belief]:
        """Return the estimate, within the bounds, and the next belief."""
        if self.bounds is None:
            return self._denoise(noisy, belief)
        if not self.basis.is_identity:
            estimate, belief = self._denoise(noisy, belief)
            return _project(estimate, *self.bounds), belief
        rest = _rest(*self.bounds)
        estimate, belief = self._denoise(Noisy(noisy.signal - rest, *noisy[1:]), belief)
        return Estimate(estimate.signal + rest, *estimate[1:]), belief

    def _denoise(self, noisy: Noisy, belief: Belief) -> tuple[Estimate, Belief]:
        """One pass.

        1. Each coefficient of r gives evidence, and mean field turns that into the support.
        2. The support gives the posterior mean and variance, and those the signal.
        3. The prior is learned from the posterior.
        """
        basis, variance = self.basis, noisy.variance
        observed = basis.to_views(noisy.signal)
        blur = basis.localise(variance) if variance.ndim == 2 else variance.view(-1, 1, 1, 1, 1)
        posterior, memory = self.weigh(belief.prior.mixture(basis), observed, blur)

        sweep = make_sweep(self.potentials, posterior.evidence)
        damped = torch.lerp(belief.damped, sweep(belief.damped, belief.around), self.damping)
        around = shared_sum(self.potentials, damped)
        posterior.decide(sweep(damped, around))  # undamped, so that it answers to this step's r

        views = _view_weights(observed)
        signal = basis.from_views(posterior.mean if views is None else posterior.mean * views)
        signal, spread, memory = self.correct(noisy, signal, posterior.variance, memory)
        share = spread if views is None else spread * views
        if variance.ndim == 2:
            divergence = basis.delocalise(share / blur)
        else:
            divergence = _mean_over(share, variance)
        estimate = Estimate(signal, posterior.mean, spread, posterior.support, divergence, memory)
        return estimate, Belief(belief.prior.learn(basis, posterior, views), damped, around)

    def weigh(
        self, mixture: Mixture, observed: Tensor, blur: Tensor
    ) -> tuple[Posterior, Tensor | None]:
        """Return the posterior before the support is known, and a network's memory."""
        if self.bounds is None or not self.basis.is_identity:
            return Posterior(mixture, observed, blur), None
        low, high = ((side - _rest(*self.bounds)).reshape(observed.shape) for side in self.bounds)
        return BoundedPosterior(mixture, observed, blur, low, high), None

    def correct(
        self, noisy: Noisy, signal: Tensor, variance: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the signal, its coefficients' variance and the memory, which a network changes."""
        return signal, variance, memory


def _mean_over(values: Tensor, variance: Tensor) -> Tensor:
    """Return each sample's mean value over its variance, `(batch, 1, 1)`."""
    total = values.sum((1, 2, 3, 4)).view(-1, 1, 1)
    return torch.addcdiv(number(0.0, total), total, variance, value=1 / values.shape[1:].numel())


def _rest(low: Tensor, high: Tensor) -> Tensor:
    """Return where a value that is off rests: at 0, or at the nearer bound if they leave it out."""
    return torch.zeros_like(low).clamp(low, high)


def _project(estimate: Estimate, low: Tensor, high: Tensor) -> Estimate:
    """Move to the nearest signal within the bounds. A value that they hold no longer follows r."""
    signal, divergence = estimate.signal, estimate.divergence
    free = ((signal > low) & (signal < high)).to(signal.dtype)
    share = free if divergence.ndim == 2 else free.mean(1)[:, None, None]
    return estimate._replace(signal=signal.clamp(low, high), divergence=divergence * share)


def _view_weights(observed: Tensor) -> Tensor | None:
    """Weigh the shifted views, with mean 1. A signal that is sparse in the first has only that."""
    if observed.shape[1] == 1:
        return None
    norms = observed.abs().sum((2, 3, 4), keepdim=True) + variance_floor(observed)
    excess = norms[:, 1:].mean(1, keepdim=True) / norms[:, :1] - 1
    others = torch.sigmoid((VIEW_MARGIN - excess) / VIEW_SOFTNESS).expand_as(norms[:, 1:])
    weights = torch.cat([torch.ones_like(norms[:, :1]), others], 1)
    return weights / weights.mean(1, keepdim=True)
