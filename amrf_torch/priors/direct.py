"""The prior of a signal that is sparse as it stands, learned from the sample itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch._tracing import number
from amrf_torch.bases import Basis
from amrf_torch.mrf.neighbourhood import neighbour_sum
from amrf_torch.priors.mixture import Mixture, Posterior

# Pseudo-observations that hold the regression at 0, and the variance where it was.
MEAN_PRIOR, VARIANCE_PRIOR = 3.0, 0.1
# The same for the slope, which acts through a sum of eight values.
SLOPE_PRIOR = 8**2 * MEAN_PRIOR
# Just below 1, which keeps the regression regular where the neighbours' sum is constant.
REGULAR = 1 / (1 + 1e-4)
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
    off_variance: Tensor
    around: Tensor

    @classmethod
    def start(cls, basis: Basis, coefficients: Tensor, active: float) -> "DirectPrior":
        """Return the prior of a signal of mean square 1, of which the share `active` is on."""
        zero = torch.zeros_like(coefficients[..., :1, :1])
        return cls(zero, zero, zero + 1 / active, zero, coefficients)

    def mixture(self, basis: Basis) -> Mixture:
        """Return each coefficient's prior."""
        mean = torch.addcmul(self.offset, self.around, self.slope)
        return Mixture(mean, self.variance, self.off_variance)

    def learn(self, basis: Basis, posterior: Posterior, views: Tensor | None) -> "DirectPrior":
        """Update the parameters: weighted least squares, and MacKay's rule for the variance."""
        on, observed, gain = posterior.support, posterior.observed, posterior.on_gain
        count = _total(on)
        prior = number(VARIANCE_PRIOR, on)
        uniform = gain.shape[-1] == 1
        known = torch.addcmul(prior, count, gain) if uniform else _total(on * gain) + prior
        energy = _total((posterior.on_shift * posterior.on_shift).mul_(on))
        variance = torch.addcdiv(
            number(variance_floor(on), on),
            torch.add(energy, self.variance, alpha=VARIANCE_PRIOR),
            known,
        )
        spread, ones = self.variance + posterior.noise, count
        if spread.shape[-1] > 1:  # each value counts by how well it is known
            precision = spread.reciprocal()
            spread = precision.mean((-2, -1), keepdim=True).reciprocal()
            on = on * precision * spread
            ones = _total(on)
        offset, slope = _regress(observed, self.around, on, ones, spread)
        undecided = _total(posterior.indecision) / (count + number(1.0, on))
        off_variance = torch.addcmul(number(0.0, on), variance, undecided**3, value=TAIL)
        around = neighbour_sum(posterior.mean, depth=basis.bands.depth)
        return DirectPrior(offset, slope, variance, off_variance, around)


def _regress(
    values: Tensor, around: Tensor, weights: Tensor, total: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the offset and the slope of the values against `around`, each drawn towards 0."""
    weighted = weights * around
    ones, mixed = total + number(MEAN_PRIOR, total), _total(weighted)
    squares = torch.add(_total(weighted * around), spread, alpha=SLOPE_PRIOR)
    level, trend = _total(weights * values), _total(weighted * values)
    centre = mixed / ones
    scatter = torch.addcmul(squares, centre, mixed, value=-REGULAR)
    slope = torch.addcmul(trend, centre, level, value=-1)
    slope = torch.addcdiv(number(0.0, total), slope, scatter, value=REGULAR)
    return torch.addcmul(level, mixed, slope, value=-1) / ones, slope
