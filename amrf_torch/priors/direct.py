"""The prior of a signal that is sparse as it stands, learned from the sample itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch.bases import Basis
from amrf_torch.mrf.neighbourhood import neighbour_sum
from amrf_torch.priors.mixture import Mixture, Posterior

# Pseudo-observations that hold the regression at 0, and the variance where it was.
MEAN_PRIOR, VARIANCE_PRIOR = 3.0, 0.1
# A compressible signal leaves many nodes undecided, and a sparse one few. ν₀/ν₁ is this times the
# cube of their share: about 1e-3 for a power law, and far below the noise for an exact support.
TAIL = 0.03


def _total(values: Tensor) -> Tensor:
    return values.sum((-2, -1), keepdim=True)


@dataclass(frozen=True)
class DirectPrior:
    """An active value is an offset plus a multiple of its neighbours' sum, plus Gaussian noise.

    That covers the strokes of a digit, and with both at 0 the scattered spikes of a sparse vector.
    The parameters are `(batch, 1, channels, 1, 1)`.
    """

    offset: Tensor
    slope: Tensor
    variance: Tensor
    tail: Tensor
    around: Tensor

    @classmethod
    def start(cls, basis: Basis, coefficients: Tensor, active: float) -> "DirectPrior":
        """Return the prior of a signal of mean square 1, of which the share `active` is on."""
        zero = torch.zeros_like(coefficients[..., :1, :1])
        return cls(zero, zero, zero + 1 / active, zero, coefficients)

    def mixture(self, basis: Basis) -> Mixture:
        """Return each coefficient's prior."""
        mean = (self.around * self.slope).add_(self.offset)
        return Mixture(mean, self.variance, self.variance * self.tail)

    def learn(self, basis: Basis, posterior: Posterior, views: Tensor | None) -> "DirectPrior":
        """Update the parameters: weighted least squares, and MacKay's rule for the variance."""
        on, observed = posterior.support, posterior.observed
        count = _total(on)
        gain = posterior.on_gain
        known = count * gain if gain.shape[-1] == 1 else _total(on * gain)
        energy = _total((posterior.on_shift * posterior.on_shift).mul_(on))
        variance = (energy + VARIANCE_PRIOR * self.variance) / (known + VARIANCE_PRIOR)
        spread, ones = self.variance + posterior.noise, count
        if spread.shape[-1] > 1:  # each value counts by how well it is known
            precision = spread.reciprocal()
            spread = precision.mean((-2, -1), keepdim=True).reciprocal()
            on = on * precision * spread
            ones = _total(on)
        weighted = on * self.around
        ones, mixed = ones + MEAN_PRIOR, _total(weighted)
        squares = _total(weighted * self.around) + 64 * MEAN_PRIOR * spread
        level, trend = _total(on * observed), _total(weighted * observed)
        # The last term keeps the solve regular where the neighbours' sum is constant.
        slope = (trend - mixed * level / ones) / (squares - mixed * mixed / ones + 1e-4 * squares)
        return DirectPrior(
            offset=(level - mixed * slope) / ones,
            slope=slope,
            variance=variance + variance_floor(on),
            tail=TAIL * (_total(posterior.indecision) / (count + 1)) ** 3,
            around=neighbour_sum(posterior.mean, depth=basis.bands.depth),
        )
