"""The first half of a step: from the measurements to r and τ, and from the estimate back."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from amrf_torch._tensors import variance_floor
from amrf_torch.estimators.ep.denoiser import Estimate, Noisy
from amrf_torch.estimators.ep.measurement import Observation, extrinsic, observe
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.linear.system import System

# The share of a new message that is taken. The first is taken whole.
DAMPING = 0.9
# Before this many steps the message still moves fast, and momentum would overshoot.
MOMENTUM_START = 15


class Message(NamedTuple):
    """What the measurements are told: μ, g and σ, and the last change in μ if momentum needs it."""

    mean: Tensor
    variance: Tensor
    noise: Tensor
    move: Tensor | None


@dataclass(frozen=True)
class Link:
    """Joins the measurements to the denoiser, which knows nothing of groups or column scales.

    Attributes:
        known: the directions that take a plain step, if any.
        share, variance_share: how much of a new μ and of a new g is taken, `(batch, 1, 1)`.
        momentum: the share of the last move that may be repeated, likewise, if any.
    """

    system: System
    measurements: Tensor
    known: Tensor | None
    share: Tensor
    variance_share: Tensor
    momentum: Tensor | None

    @classmethod
    def of(cls, state: EPState, damping: float) -> "Link":
        """Return the link for the steps of one stage."""
        coherence, share = state.coherence, state.restraint * damping
        momentum = coherence.momentum
        if momentum is not None:
            momentum = momentum * (state.steps_taken >= MOMENTUM_START)
        return cls(state.system, state.measurements, coherence.means, share, share, momentum)

    def observe(self, message: Message) -> Observation:
        """Return r and τ in the system's coordinates."""
        mean, variance, noise, _ = message
        return observe(self.system, self.measurements, mean, variance, noise, self.known)

    def present(self, seen: Observation) -> Noisy:
        """Return r and τ in the signal's coordinates."""
        system, scales = self.system, self.system.scales
        signal, variance = seen.signal, seen.variance
        if scales is not None:
            signal, variance = signal / scales, variance / scales.square()
        if system.groups > 1 or scales is not None:
            variance = system.join(variance.expand_as(signal))
        return Noisy(system.join(signal), variance, system.join(seen.innovation))

    def reply(self, last: Message, seen: Observation, estimate: Estimate) -> Message:
        """Return the next message: what the denoiser added to r, damped."""
        system, divergence = self.system, estimate.divergence
        signal = system.split(estimate.signal)
        if system.scales is not None:
            signal = signal * system.scales
        if divergence.ndim == 2:
            divergence = system.split(divergence).mean(2, keepdim=True)
        mean, variance = self.extrinsic(signal, seen, divergence)
        mean, move = torch.lerp(last.mean, mean, self.share), None
        if self.momentum is not None and last.move is not None:
            agreement = cosine_similarity(mean - last.mean, last.move, -1, variance_floor(mean))
            mean = torch.addcmul(mean, self.momentum * agreement.clamp_min(0)[..., None], last.move)
            move = mean - last.mean
        variance = torch.lerp(last.variance, variance, self.variance_share)
        return Message(mean, variance, seen.noise, move)

    def extrinsic(
        self, signal: Tensor, seen: Observation, divergence: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return μ and g before damping."""
        return extrinsic(signal, seen, divergence)
