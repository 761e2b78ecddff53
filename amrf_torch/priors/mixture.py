"""The denoiser of `ep`: each coefficient is N(m, ν₁) when on, and N(0, ν₀) when off."""

from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import add_product, lerp


@dataclass(frozen=True)
class Mixture:
    """The prior of each coefficient. The tensors broadcast against the coefficients."""

    mean: Tensor | None
    on_variance: Tensor
    off_variance: Tensor


class Posterior:
    """A mixture after seeing r = x + N(0, τ). Set `support` with `decide` before reading x.

    Attributes:
        on_gain, off_gain: the Wiener gain ν / (ν + τ) of each component.
        on_shift, off_shift: how far r moves each component from its mean.
        evidence: log p(r | on) - log p(r | off), summed over the channels that share a node.
    """

    def __init__(self, mixture: Mixture, observed: Tensor, noise: Tensor) -> None:
        self.mixture, self.observed, self.noise = mixture, observed, noise
        on_total, off_total = mixture.on_variance + noise, mixture.off_variance + noise
        self.on_gain, self.off_gain = (
            mixture.on_variance / on_total,
            mixture.off_variance / off_total,
        )
        deviation = observed if mixture.mean is None else observed - mixture.mean
        self.on_shift, self.off_shift = deviation * self.on_gain, observed * self.off_gain
        evidence = torch.addcmul((off_total / on_total).log(), observed / off_total, observed)
        evidence = add_product(evidence, deviation / on_total, deviation, -1).mul_(0.5)
        self.evidence = evidence if evidence.shape[2] == 1 else evidence.sum(2, keepdim=True)

    def decide(self, support: Tensor) -> None:
        """Find each coefficient's posterior `mean` and `variance`, given that it is on so often."""
        gap = self.on_shift - self.off_shift
        if self.mixture.mean is not None:
            gap.add_(self.mixture.mean)
        within = lerp(self.off_gain, self.on_gain, support).mul_(self.noise)
        self._mix(support, self.off_shift, gap, within)

    def _mix(self, support: Tensor, off: Tensor, gap: Tensor, within: Tensor) -> None:
        """Set the moments, given the means `off` and `off` + `gap`, and the mean variance."""
        self.support, self.mean = support, torch.addcmul(off, support, gap)
        self.indecision = torch.addcmul(support, support, support, value=-1)
        self.variance = add_product(within, self.indecision * gap, gap)
