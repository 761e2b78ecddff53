"""The two halves of expectation propagation (VAMP) that do not depend on the prior.

The message to the measurements is N(μ, g). The message to the prior is N(r, τ): the signal as if
seen through white noise. Variances are `(batch, groups, 1)`, and the signal's mean square is 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch._tracing import number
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


class Observation(NamedTuple):
    """What the measurements say, given the prior's last message.

    Attributes:
        signal: r.
        innovation: r - μ.
        variance: τ.
        noise: the updated σ, `(batch, 1, 1)`.
        energy: the sum of squares of the innovation, but for the known directions.
        precision: S.
    """

    signal: Tensor
    innovation: Tensor
    variance: Tensor
    noise: Tensor
    energy: Tensor
    precision: Tensor

    def misfit(self, variance: Tensor) -> Tensor:
        """Return the error that the residual implies for a μ of this g, plus σ, `(batch,)`."""
        mismatch = self.energy * self.precision
        scale = 1 / self.signal.shape[-1]
        return torch.addcmul(self.noise, mismatch, variance, value=scale).mean((1, 2))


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
    floor, grouped = number(variance_floor(mean), mean), system.groups > 1
    least = variance.amin(1, keepdim=True) if grouped else variance
    noise = torch.maximum(noise, least * number(NOISE_FLOOR, mean))
    solution, traces = system.invert(measurements - system.project(mean), variance, noise)
    precision, live_trace, trace = traces.split_with_sizes([1, 1, 1], -1)
    innovation = system.lift(solution / precision)
    if known is None:
        energy = square_sum(innovation)
    else:
        along = innovation @ known.mT @ known
        energy = square_sum(innovation - along)
        innovation = torch.addcmul(innovation, along, variance * precision - 1)
    # 1 - gS, in a form that does not cancel when there are as many rows as columns.
    unresolved = torch.addcmul(system.null_share, noise, live_trace)
    blur = torch.addcmul(floor, energy, unresolved, value=1 / system.columns)
    length = torch.linalg.vector_norm(solution, dim=-1, keepdim=True)
    ratio = torch.addcmul(floor, length * noise, length / trace)
    if grouped:
        share = (noise / (variance + noise)).square()  # quiet groups show the noise best
        ratio = (ratio * share).sum(1, keepdim=True) / share.sum(1, keepdim=True)
    return Observation(mean + innovation, innovation, blur, ratio, energy, precision)


def extrinsic(
    estimate: Tensor, observation: Observation, divergence: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the next μ and g: the denoiser's output without the share α that it took from r."""
    divergence = divergence.clamp(*DIVERGENCE_RANGE)
    reflection = divergence / (divergence - number(1.0, estimate))
    floor = number(variance_floor(estimate), estimate)
    variance = torch.addcmul(floor, observation.variance, reflection, value=-1)
    return torch.lerp(estimate, observation.signal, reflection), variance


def square_sum(values: Tensor) -> Tensor:
    """Sum the squares along the last axis, and keep that axis."""
    length = torch.linalg.vector_norm(values, dim=-1, keepdim=True)
    return length * length
