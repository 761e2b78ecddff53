"""The halves of a step, wrapped in what an unrolled model has learned."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_to
from amrf_torch.estimators.ep.denoiser import Denoiser, Estimate, Noisy
from amrf_torch.estimators.ep.link import DAMPING, Link, Message
from amrf_torch.estimators.ep.measurement import Observation
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.estimators.ep.tuning import Gains, StepTuning, Tuning
from amrf_torch.priors.mixture import Mixture, Posterior
from amrf_torch.priors.refine import Network, refine_estimate, refine_prior
from amrf_torch.priors.refiner import FEATURES, Refiner


@dataclass(frozen=True)
class TunedLink(Link):
    """Scales the noise, the divergence and the damping."""

    gains: Gains

    @classmethod
    def around(cls, link: Link, gains: Gains, restraint: Tensor, first: bool) -> "TunedLink":
        """Wrap a link, for the first step of a solve or for a later one."""
        damping = 1.0 if first else DAMPING
        taken = 1.0 if first else 1 - (1 - DAMPING) ** gains.variance_damping
        share, variance_share = restraint * (damping * gains.damping), restraint * taken
        return cls(
            link.system, link.measurements, link.known, share, variance_share, link.momentum, gains
        )

    def observe(self, message: Message) -> Observation:
        mean, variance, noise, move = message
        return super().observe(Message(mean, variance, noise * self.gains.noise, move))

    def extrinsic(
        self, signal: Tensor, seen: Observation, divergence: Tensor
    ) -> tuple[Tensor, Tensor]:
        return super().extrinsic(signal, seen, divergence * self.gains.divergence)


@dataclass(frozen=True)
class TunedDenoiser(Denoiser):
    """Scales the prior, the MRF, τ and the evidence."""

    tuning: StepTuning

    @classmethod
    def around(cls, plain: Denoiser, tuning: StepTuning, *more: object) -> "TunedDenoiser":
        """Wrap a denoiser. `more` holds the fields that a subclass adds."""
        potentials = tuning.adjust_potentials(plain.potentials, plain.basis.layout[1:])
        damping = 1 / (1 + 1 / tuning.gains.field_damping)
        return cls(plain.basis, potentials, damping, plain.bounds, tuning, *more)

    def weigh(
        self, mixture: Mixture, observed: Tensor, blur: Tensor
    ) -> tuple[Posterior, Tensor | None]:
        return self._weigh_adjusted(self.tuning.adjust_mixture(mixture), observed, blur), None

    def _weigh_adjusted(self, mixture: Mixture, observed: Tensor, blur: Tensor) -> Posterior:
        gains = self.tuning.gains
        posterior, _ = super().weigh(mixture, observed, blur * gains.observed_variance)
        posterior.evidence = posterior.evidence * gains.evidence
        return posterior


@dataclass(frozen=True)
class PriorRefiner(TunedDenoiser):
    """Lets a network correct the prior, given the last step's coefficients and its own memory."""

    network: Network
    previous: Tensor
    memory: Tensor | None

    def weigh(
        self, mixture: Mixture, observed: Tensor, blur: Tensor
    ) -> tuple[Posterior, Tensor | None]:
        mixture = self.tuning.adjust_mixture(mixture)
        mixture, odds, memory = refine_prior(
            self.network, self.memory, mixture, observed, blur, self.previous
        )
        posterior = self._weigh_adjusted(mixture, observed, blur)
        posterior.evidence = posterior.evidence + odds
        return posterior, memory


@dataclass(frozen=True)
class EstimateRefiner(TunedDenoiser):
    """Lets a network correct the estimate, given the last step's, if any, and its own memory."""

    network: Network
    previous: Tensor | None
    memory: Tensor | None

    def correct(
        self, noisy: Noisy, signal: Tensor, variance: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        signal, stretch, memory = refine_estimate(
            self.network,
            self.memory,
            self.basis.shape,
            signal,
            noisy.signal,
            noisy.innovation,
            signal if self.previous is None else self.previous,
            noisy.variance.flatten(1).expand_as(signal),
        )
        return signal, variance * self.basis.localise(stretch.exp()), memory


def wrap_halves(
    tuning: Tuning,
    refiner: Refiner | None,
    precision: torch.dtype | None,
    state: EPState,
    number: int,
    link: Link,
    denoiser: Denoiser,
    last: Estimate | EPState,
) -> tuple[Link, Denoiser]:
    """Wrap a step of the stage that began at `state` in its tuning, and in the network if any."""
    own, first = tuning(number, state.signal), number == 0 and not state.has_estimate
    link = TunedLink.around(link, own.gains, state.restraint, first)
    if refiner is None:
        return link, TunedDenoiser.around(denoiser, own)
    network = _Network(refiner, precision, own.network_gains)
    if state.basis.is_identity:
        return link, PriorRefiner.around(denoiser, own, network, last.coefficients, last.memory)
    previous = None if first else last.signal
    return link, EstimateRefiner.around(denoiser, own, network, previous, last.memory)


@dataclass(frozen=True)
class _Network:
    """The refiner with one step's gains. It is the only part that mixed precision may reach."""

    refiner: Refiner
    precision: torch.dtype | None
    gains: Tensor

    def __call__(
        self, features: Sequence[Tensor], memory: Tensor | None
    ) -> tuple[list[Tensor], Tensor]:
        before, after = self.gains[:FEATURES], self.gains[FEATURES:]
        scaled = [feature * gain for feature, gain in zip(features, before, strict=True)]
        with autocast_to(self.gains.device, self.precision):
            outputs, memory = self.refiner(scaled, memory)
        return [image * gain for image, gain in zip(outputs, after, strict=True)], memory
