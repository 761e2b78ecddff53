"""The denoiser of `ep`: each coefficient is N(m, ν₁) when on, and N(0, ν₀) when off."""

from dataclasses import dataclass

import torch
from torch import Tensor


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
        on_precision = (mixture.on_variance + noise).reciprocal()
        off_precision = (mixture.off_variance + noise).reciprocal()
        self.on_gain = mixture.on_variance * on_precision
        self.off_gain = mixture.off_variance * off_precision
        deviation = observed if mixture.mean is None else observed - mixture.mean
        self.on_shift, self.off_shift = deviation * self.on_gain, observed * self.off_gain
        # In place where autograd allows it: a step's time goes into passes over memory.
        spread = (on_precision / off_precision).log() / 2
        evidence = torch.addcmul(spread, observed * off_precision, observed, value=0.5)
        evidence.addcmul_(deviation * on_precision, deviation, value=-0.5)
        self.evidence = evidence if evidence.shape[2] == 1 else evidence.sum(2, keepdim=True)

    def decide(self, support: Tensor) -> None:
        """Find each coefficient's posterior `mean` and `variance`, given that it is on so often."""
        gap = self.on_shift - self.off_shift
        if self.mixture.mean is not None:
            gap.add_(self.mixture.mean)
        noise = self.noise
        self._mix(support, self.off_shift, gap, noise * self.on_gain, noise * self.off_gain)

    def _mix(
        self, support: Tensor, off: Tensor, gap: Tensor, on_variance: Tensor, off_variance: Tensor
    ) -> None:
        """Set the moments of two components, whose means are `off` and `off` + `gap`."""
        self.support, self.mean = support, torch.addcmul(off, support, gap)
        self.indecision = torch.addcmul(support, support, support, value=-1)
        within = torch.lerp(off_variance, on_variance, support)
        self.variance = torch.addcmul(within, self.indecision * gap, gap)
