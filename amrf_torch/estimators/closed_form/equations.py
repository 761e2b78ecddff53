"""The updates of Algorithm 1: first as printed, then their repairs.

Equations go by their LaTeX labels. x is the vector of coefficients, ν their variances,
v the support in [0, 1], σ² the noise variance and D the matrix that acts on x.
"""

import torch
from torch import Tensor

from amrf_torch.linear.marginal import Posterior
from amrf_torch.mrf.bands import Bands
from amrf_torch.mrf.topology import Grid

# A coefficient's own part in its pooled variance: about as much as one of eight neighbours has.
OWN_SHARE = 0.15
# A band's variance counts as much as this many neighbourhoods that the data fully determine.
BAND_WEIGHT = 2.0
# The variances are fitted to y and then taken as known. Where the fit uses up every measurement,
# the error is typically this many times the posterior variance.
OVERCONFIDENCE = 3.0


def support_cost(
    x: Tensor, correlation: Tensor, energy: Tensor, variance: Tensor, noise: Tensor
) -> Tensor:
    """Eq. (19): the cost of vᵢ = 1, given Dᵀy (`correlation`) and diag(DᵀD) (`energy`)."""
    r = x.square() * (1 + noise / variance)
    p = variance.log() / 2
    q = (noise / variance + energy).log() / 2
    return r / (2 * noise) - correlation * x / noise + p + q


def posterior_mean(posterior: Posterior) -> Tensor:
    """Eq. (25): x = (σ²Σ⁻¹ + DᵀD)⁻¹Dᵀy on the support, which is g·Q by Woodbury's identity."""
    return posterior.prior * posterior.quality


def determination(posterior: Posterior) -> Tensor:
    """Return γ = g·S: 1 where the data fix a coefficient, and 0 where its prior does."""
    eps = torch.finfo(posterior.prior.dtype).eps
    return (posterior.prior * posterior.sparsity).clamp_max(1 - eps)


def posterior_variance(posterior: Posterior) -> Tensor:
    """Return the diagonal of (diag(g)⁻¹ + DᵀD/σ²)⁻¹, which is 0 off the support."""
    return posterior.prior * (1 - determination(posterior))


def inflation(posterior: Posterior) -> Tensor:
    """Return the factor `(batch, 1)` by which the error exceeds the posterior variance."""
    fitted = determination(posterior).flatten(1).sum(1, keepdim=True)
    return 1 + (OVERCONFIDENCE - 1) * fitted / posterior.precision.shape[1]


def signal_variance(x: Tensor, variance: Tensor, posterior: Posterior) -> Tensor:
    """Eq. (21): ν = x² + α. Off the support, α is the old ν."""
    alpha = posterior_variance(posterior) + (variance - posterior.prior).clamp_min(0)
    return x.square() + alpha


def noise_variance(residual: Tensor, precision: Tensor) -> Tensor:
    """Eq. (23): σ² = mean √(dᵢ²/ηᵢ)."""
    return (residual.abs() * precision.rsqrt()).mean(1)


def pooled_noise_variance(residual: Tensor, precision: Tensor) -> Tensor:
    """Return σ² = √(Σdᵢ²/Σηᵢ), whose fixed point minimises eq. (22). That of eq. (23) is low."""
    return torch.linalg.vector_norm(residual, dim=1) * precision.sum(1).rsqrt()


def support_evidence(on: Tensor, off: Tensor, posterior: Posterior) -> Tensor:
    """Return the fall in eq. (8), the MRF aside, when one variance goes from `off` to `on`."""
    freedom = 1 - determination(posterior)
    # The two factors with the coefficient itself taken out of C.
    s, q = posterior.sparsity / freedom, posterior.quality / freedom
    with_on, with_off = 1 + on * s, 1 + off * s
    return ((q / with_on) * (q / with_off) * (on - off) - (with_on / with_off).log()) / 2


def off_variance(support: Tensor, posterior: Posterior, bands: Bands) -> Tensor:
    """Return the variance of each band's coefficients that are off, Σx² / Σγ over them."""
    energy = bands.sum((1 - support) * posterior_mean(posterior).square())
    count = bands.sum((1 - support) * determination(posterior))
    return bands.spread(energy / (count + torch.finfo(count.dtype).eps))


def pool_with_neighbours(values: Tensor, neighbours: Grid) -> Tensor:
    """Return a weighted mean over each coefficient and its neighbours."""
    return torch.lerp(neighbours.mean(values), values, OWN_SHARE)


def pooled_variance(
    energy: Tensor, count: Tensor, *, neighbours: Grid | None, bands: Bands | None
) -> Tensor:
    """Return ν = energy / count, with both pooled over the neighbours, the band, or neither."""
    eps = torch.finfo(energy.dtype).eps
    both = torch.stack([energy, count])
    energy, count = pool_with_neighbours(both, neighbours) if neighbours else both
    if bands is not None:
        band_energy, band_count = bands.sum(both)
        energy = energy + BAND_WEIGHT * bands.spread(band_energy / (band_count + eps))
        count = count + BAND_WEIGHT
    return energy / (count + eps)
