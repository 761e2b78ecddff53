"""Expectation propagation as the estimator: two products with A in each step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import (
    as_image_shape,
    autocast_as_now,
    autocast_off,
    has_values,
    variance_floor,
)
from amrf_torch.bases import Basis
from amrf_torch.estimators.base import Estimator
from amrf_torch.estimators.ep.coherence import Coherence, measure_coherence
from amrf_torch.estimators.ep.compiled import CompiledStep
from amrf_torch.estimators.ep.denoiser import Belief, Denoiser, Estimate
from amrf_torch.estimators.ep.learned import EstimateRefiner, PriorRefiner, TunedDenoiser, TunedLink
from amrf_torch.estimators.ep.link import DAMPING, Link, Message
from amrf_torch.estimators.ep.measurement import signal_scale
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.estimators.ep.step import take_step
from amrf_torch.estimators.ep.tuning import StepTuning, Tuning
from amrf_torch.linear.factory import make_system
from amrf_torch.linear.sensing import Sensing
from amrf_torch.linear.system import System
from amrf_torch.mrf.mean_field import DAMPING as FIELD_DAMPING
from amrf_torch.mrf.mean_field import shared_sum
from amrf_torch.mrf.neighbourhood import offsets
from amrf_torch.mrf.pseudo_likelihood import tied_potentials
from amrf_torch.priors.bands import BandPrior
from amrf_torch.priors.direct import DirectPrior
from amrf_torch.priors.refiner import FEATURES, Refiner

# The first guess: the share of active coefficients, a node's field and summed couplings, and the
# noise at 20 dB.
ACTIVE, FIELD, COUPLING, NOISE = 0.3, -0.5, 0.8, 0.01
# A stage that raises the misfit by this factor is oscillating, so its steps are halved, to a limit.
OSCILLATION, LEAST_RESTRAINT = 1.25, 0.1
# Neighbouring blocks upset each other, so once the first steps are done they take a smaller share.
FIRST_STEPS, BLOCK_RESTRAINT = 10, 0.6
# A sample goes on while a stage raises σ by more than this times the tolerance.
NOISE_GROWTH = 0.2
# After this many steps, a sample whose misfit no longer falls below this share in a stage only
# trades a few doubtful nodes, and tends to get worse. Its tolerance widens by the last factor,
# or by less where the matrix makes the steps short.
PATIENCE, PROGRESS, STALLED_SLACK = 25, 0.97, 8.0
# An open side is a bound this far out, for a signal of mean square 1.
OPEN = 1e9


class ExpectationPropagation(Estimator):
    """Alternates a linear step with denoising under the MRF, and learns the prior as it goes.

    Args:
        steps: in one call.
        tuning: learned factors for each step.
        refiner: a network that corrects each step. It needs `tuning`.
        coupling: False starts from an MRF with no coupling.
    """

    name, honours_bounds, handles_complex = "ep", True, True
    _compiled: CompiledStep | None = None

    def __init__(
        self,
        steps: int,
        tuning: Tuning | None = None,
        refiner: Refiner | None = None,
        *,
        coupling: bool = True,
    ) -> None:
        super().__init__()
        self.steps, self.tuning, self.refiner = steps, tuning, refiner
        self.coupling = coupling

    def compile(self, **options: Any) -> None:
        """Compile one step, and reuse it. The options are those of `torch.compile`."""
        self._compiled = CompiledStep(**options)

    def prepare(self, sensing: Sensing, basis: Basis, like: Tensor) -> tuple[System, Coherence]:
        like = torch.empty(0, dtype=like.dtype, device=like.device)  # under vmap, free of y
        # Scaling the columns gives each pixel its own noise, which only the identity can follow.
        system = make_system(sensing, like, equalise=basis.is_identity)
        grid = as_image_shape(getattr(sensing.source, "block_shape", basis.shape))[1:]
        return system, measure_coherence(system, grid, like)

    def sample_cost(self, rows: int, columns: int, basis: Basis) -> int:
        # A step is many small operations, whose overhead outweighs the cache in a small chunk.
        entries = max(rows, columns * getattr(basis, "shifts", 1))
        return entries if self.refiner is not None else max(1, entries // 4)

    def start(self, y: Tensor, prepared: tuple[System, Coherence], basis: Basis) -> EPState:
        (system, coherence), batch = prepared, len(y)
        measurements = system.rotate(y) / system.unit
        scale = signal_scale(measurements, system)
        mean = y.new_zeros(batch, system.groups, system.columns)
        signal = system.join(mean)
        coefficients = basis.to_views(signal)
        support = torch.full_like(coefficients[:, :, :1], ACTIVE)
        tied = y.new_full((batch, 1, 1, basis.bands.count + 1), FIELD)
        tied[..., -1] = COUPLING * self.coupling / len(offsets(support.shape, basis.bands.depth))
        potentials = tied_potentials(tied, basis.bands)
        prior = DirectPrior if basis.bands.count == 1 else BandPrior
        return EPState(
            basis=basis,
            scale=scale.flatten(),
            noise_unit=(scale * system.unit).flatten(),
            signal=signal,
            coefficients=coefficients,
            variance=torch.ones_like(coefficients),
            support=support,
            noise=y.new_full((batch,), NOISE),
            misfit=y.new_ones(batch),
            iterations=y.new_zeros(batch, dtype=torch.long),
            potentials=potentials,
            has_estimate=False,
            system=system,
            coherence=coherence,
            restraint=y.new_ones(batch, 1, 1) * coherence.restraint,
            measurements=measurements / torch.where(scale > 0, scale, 1),
            mean=mean,
            move=None if coherence.momentum is None else mean,
            mean_variance=y.new_ones(batch, system.groups, 1),
            belief=support,
            around=shared_sum(potentials, support),
            prior=prior.start(basis, coefficients, ACTIVE),
        )

    def forward(self, state: EPState) -> EPState:
        precision = autocast_as_now(state.signal.device)
        message = Message(state.mean, state.mean_variance, state.noise[:, None, None], state.move)
        belief = Belief(state.prior, state.belief, state.around)
        last: Estimate | EPState = state
        step = self._compiled if self._compiled and has_values(state.signal) else take_step
        link = Link.of(state, DAMPING)
        denoiser = Denoiser(state.basis, state.potentials, FIELD_DAMPING, _finite_bounds(state))
        with autocast_off(state.signal.device):
            for number in range(self.steps):
                first = number == 0 and not state.has_estimate
                halves = Link.of(state, 1.0) if first else link, denoiser
                if self.tuning is not None:
                    tuning = self.tuning(number, state.signal)
                    halves = (
                        TunedLink.around(link, tuning.gains, state.restraint, first),
                        self._learned(denoiser, tuning, precision, last, first),
                    )
                sent = message.variance
                message, belief, estimate, seen = step(*halves, message, belief)
                last = estimate
        misfit, iterations = seen.misfit(sent), state.iterations + self.steps
        return replace(
            state,
            signal=estimate.signal,
            coefficients=estimate.coefficients,
            variance=estimate.variance,
            support=estimate.support,
            memory=estimate.memory,
            noise=message.noise.flatten(),
            mean=message.mean,
            mean_variance=message.variance,
            move=message.move,
            prior=belief.prior,
            belief=belief.damped,
            around=belief.around,
            misfit=misfit,
            iterations=iterations,
            restraint=_restrain(state, misfit, iterations),
            has_estimate=True,
        )

    def _learned(
        self,
        plain: Denoiser,
        tuning: StepTuning,
        precision: Any,
        last: Estimate | EPState,
        first: bool,
    ) -> Denoiser:
        """Wrap the denoiser in one step's tuning, and in the network if there is one."""
        if self.refiner is None:
            return TunedDenoiser.around(plain, tuning)
        network = partial(_call, self.refiner, precision, tuning.network_gains)
        if plain.basis.is_identity:
            return PriorRefiner.around(plain, tuning, network, last.coefficients, last.memory)
        previous = None if first else last.signal
        return EstimateRefiner.around(plain, tuning, network, previous, last.memory)

    def settled(self, before: EPState, after: EPState, tolerance: float) -> Tensor:
        """Compare a stage's change with the error that remains, so that no digit is wasted."""
        change = torch.linalg.vector_norm(after.signal - before.signal, dim=1).square()
        size, error = after.signal.shape[1], after.variance[:, 0].flatten(1).mean(1)
        stalled = (after.iterations >= PATIENCE) & (after.misfit > PROGRESS * before.misfit)
        slack: Tensor | float = STALLED_SLACK**2
        if isinstance(after.coherence.restraint, Tensor):
            slack = slack * after.coherence.restraint.flatten() ** 4
        allowed = torch.where(stalled, slack * error, error)
        still = torch.sub(change, allowed, alpha=size * tolerance**2) <= 10 * size * variance_floor(
            error
        )
        # While energy still passes from the signal to the noise, the estimate creeps on.
        limit = torch.add(before.noise, after.noise + error, alpha=NOISE_GROWTH * tolerance)
        return still & (after.noise <= limit)


def _finite_bounds(state: EPState) -> tuple[Tensor, Tensor] | None:
    """Return the bounds, if there are any, in the units and the shape of the signal."""
    if state.bounds is None:
        return None
    (low, high), far = state.scaled_bounds(), torch.full_like(state.signal, OPEN)
    return -far if low is None else low.maximum(-far), far if high is None else high.minimum(far)


def _restrain(state: EPState, misfit: Tensor, iterations: Tensor) -> Tensor:
    """Return the factor on the next stage's damping, `(batch, 1, 1)`."""
    rising = (misfit > OSCILLATION * state.misfit)[:, None, None]
    restraint = state.restraint
    restraint = torch.where(rising & (restraint > 2 * LEAST_RESTRAINT), restraint / 2, restraint)
    if state.system.groups == 1:
        return restraint
    late = (iterations >= FIRST_STEPS)[:, None, None]
    return torch.where(late, restraint.clamp_max(BLOCK_RESTRAINT), restraint)


def _call(
    refiner: Refiner,
    precision: Any,
    gains: Tensor,
    features: Sequence[Tensor],
    memory: Tensor | None,
) -> tuple[list[Tensor], Tensor]:
    """Run the network, the only part of a step that mixed precision may reach."""
    scaled = [feature * gain for feature, gain in zip(features, gains[:FEATURES], strict=True)]
    with precision:
        outputs, memory = refiner(scaled, memory)
    return [image * gain for image, gain in zip(outputs, gains[FEATURES:], strict=True)], memory
