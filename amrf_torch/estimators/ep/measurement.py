"""The two halves of expectation propagation (VAMP) that do not depend on the prior.

The message to the measurements is N(μ, g). The message to the prior is N(r, τ): the signal as if
seen through white noise. Variances are `(batch, groups, 1)`, and the signal's mean square is 1.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch.linear.system import System

# Directions with a gain below this count for less in the signal's scale, as noise may fill them.
SCALE_RIDGE = 0.3
# σ is kept above this share of g, which costs nothing. From far below it would take too long to
# grow back. Noiseless problems still converge, since the floor falls with g.
NOISE_FLOOR = 0.02
# The share of r that the denoiser may pass. At 1 the extrinsic variance is infinite.
DIVERGENCE_RANGE = 1e-5, 0.95


def signal_scale(measurements: Tensor, system: System) -> Tensor:
    """Estimate each signal's root mean square, `(batch, 1, 1)`. It is 0 where y is."""
    peak = measurements.detach().abs().amax((1, 2), keepdim=True)
    unit = measurements / torch.where(peak > 0, peak, 1)  # so that no square overflows
    one = torch.ones_like(peak)
    energy = (unit * system.solve(unit, one, SCALE_RIDGE * one)).sum(2, keepdim=True)
    expected = (system.weights * system.gains / (system.gains + SCALE_RIDGE)).sum(-1, keepdim=True)
    return peak * torch.where(peak > 0, energy.mean(1, keepdim=True) / expected, 1).sqrt()


@dataclass(frozen=True)
class Observation:
    """What the measurements say, given the prior's last message.

    Attributes:
        signal: r.
        innovation: r - μ.
        variance: τ.
        noise: the updated σ, `(batch, 1, 1)`.
        misfit: the error of μ that the residual implies, plus σ, `(batch,)`.
    """

    signal: Tensor
    innovation: Tensor
    variance: Tensor
    noise: Tensor
    misfit: Tensor


def observe(
    system: System,
    measurements: Tensor,
    mean: Tensor,
    variance: Tensor,
    noise: Tensor,
    known: Tensor | None,
) -> Observation:
    """The linear step, in two products with A. With C = g·AAᵀ + σI and a = C⁻¹(y - Aμ):

    1. S = tr(AᵀC⁻¹A) / N and r = μ + Aᵀa / S.
    2. τ = 1/S - g, times the ratio of the residual's energy to its expected value.
    3. σ ← σ·‖a‖² / tr(C⁻¹), the fixed-point update of the marginal likelihood.

    Along the `known` directions, `(..., k, columns)`, r is the posterior mean μ + g·Aᵀa instead.
    """
    floor = variance_floor(mean)
    noise = torch.maximum(noise, NOISE_FLOOR * variance.amin(1, keepdim=True))
    solution = system.solve(measurements - system.project(mean), variance, noise)
    inverse = torch.addcmul(noise, variance, system.gains).reciprocal()
    precision = inverse @ (system.weights * system.gains).mT / system.columns
    innovation = system.lift(solution / precision)
    if known is None:
        mismatch = square_sum(innovation) * precision / system.columns
    else:
        along = innovation @ known.mT @ known
        mismatch = square_sum(innovation - along) * precision / system.columns
        innovation = torch.addcmul(innovation, along, variance * precision - 1)
    # 1 - gS, in a form that does not cancel when there are as many rows as columns.
    unresolved = (system.columns - system.rank).clamp_min(0)
    unresolved = (unresolved + noise * (inverse @ system.live_weights.mT)) / system.columns
    ratio = square_sum(solution * noise) / (noise * (inverse @ system.weights.mT))
    share = (noise / (variance + noise)).square()  # quiet groups show the noise best
    noise = (ratio * share).sum(1, keepdim=True) / share.sum(1, keepdim=True) + floor
    return Observation(
        signal=mean + innovation,
        innovation=innovation,
        variance=mismatch * unresolved / precision + floor,
        noise=noise,
        misfit=(mismatch * variance + noise).mean((1, 2)),
    )


def extrinsic(
    estimate: Tensor, observation: Observation, divergence: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the next μ and g: the denoiser's output without the share α that it took from r."""
    divergence = divergence.clamp(*DIVERGENCE_RANGE)
    odds = divergence / (1 - divergence)
    mean = torch.lerp(estimate, observation.signal, -odds)
    return mean, observation.variance * odds + variance_floor(estimate)


def square_sum(values: Tensor) -> Tensor:
    """Sum the squares along the last axis, and keep that axis."""
    return torch.linalg.vector_norm(values, dim=-1, keepdim=True).square()
