"""The mixture of `ep`, cut off at the signal's bounds."""

import math

import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch.priors.mixture import Mixture, Posterior

# A bound that lies this many standard deviations behind the mean cuts off nothing.
BEHIND = 6.0
# From this many ahead, all mass sits at the bound, and the moments would cancel in float32.
AHEAD = 30.0
# The least and the greatest width of an interval that the formulas see, likewise.
WIDTHS = 0.02, 20.0
# The most by which learning makes up for the variance that a cut removes. Without a limit, values
# that crowd at both bounds would widen the prior for ever.
NARROWING = 3.0


def _tail(edge: Tensor) -> tuple[Tensor, Tensor]:
    """Return log Q and φ/Q, for the density φ and the upper tail Q of a standard normal."""
    scaled = torch.special.erfcx(edge / math.sqrt(2))
    return (scaled / 2).log() - edge.square() / 2, math.sqrt(2 / math.pi) / scaled


def truncate(
    mean: Tensor, variance: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log of a normal's mass within finite bounds, and its mean and variance there."""
    deviation = (variance + variance_floor(variance)).sqrt()
    below, above = (low - mean) / deviation, (mean - high) / deviation
    # Mirror it so that the nearer bound is the lower one. Then only upper tails are needed.
    edge = torch.maximum(below, above).clamp_min(-BEHIND)
    near, inward = edge.clamp_max(AHEAD), 2 * (below >= above) - 1
    far = near + (-torch.minimum(below, above) - edge).clamp(*WIDTHS)
    (log_near, hazard_near), (log_far, hazard_far) = _tail(near), _tail(far)
    kept = -torch.expm1(log_far - log_near)
    at_near, at_far = hazard_near / kept, hazard_far * (1 - kept) / kept
    shift = at_near - at_far
    spread = (1 + near * at_near - far * at_far - shift.square()).clamp(0, 1)
    moved = mean.clamp(low, high) + inward * deviation * (shift - near.clamp_min(0))
    return _tail(edge)[0] + kept.log(), moved.clamp(low, high), variance * spread


class BoundedPosterior(Posterior):
    """The posterior of values between `low` ≤ 0 and `high` ≥ 0, which broadcast against them.

    A value that is off is exactly 0. Cut off at 0, its small spread would have a positive mean,
    and many such values would explain a sparse signal's mass as well as its spikes do.
    """

    def __init__(
        self, mixture: Mixture, observed: Tensor, noise: Tensor, low: Tensor, high: Tensor
    ) -> None:
        zero, on_variance = torch.zeros_like(mixture.off_variance), mixture.on_variance
        super().__init__(Mixture(mixture.mean, on_variance, zero), observed, noise)
        on_mean = zero if mixture.mean is None else mixture.mean
        mass, *self._on = truncate(on_mean + self.on_shift, noise * self.on_gain, low, high)
        prior_mass, cut_mean, cut_variance = truncate(on_mean, on_variance, low, high)
        self.evidence = self.evidence + (mass - prior_mass).sum(2, keepdim=True)

        # The prior is learned as if it were whole. So that the cut one comes to fit the data,
        # what the cut did to its mean and its variance is taken out of what the learning reads.
        cut_variance = torch.maximum(cut_variance, on_variance / NARROWING)
        self.observed = observed - (cut_mean - on_mean)
        self.on_gain = cut_variance / (cut_variance + noise)
        self.on_shift = (observed - cut_mean) * self.on_gain * (on_variance / cut_variance).sqrt()

    def decide(self, support: Tensor) -> None:
        mean, variance = self._on
        self._mix(support, self.off_shift, mean, support * variance)
