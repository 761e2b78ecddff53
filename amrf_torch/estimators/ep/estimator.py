"""Expectation propagation as the estimator: two products with A in each step."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import (
    as_image_shape,
    autocast_dtype,
    autocast_off,
    has_values,
)
from amrf_torch.bases import Basis
from amrf_torch.estimators.base import Estimator
from amrf_torch.estimators.ep.coherence import Coherence, measure_coherence
from amrf_torch.estimators.ep.compiled import CompiledSteps
from amrf_torch.estimators.ep.learned import (
    wrap_halves,
)
from amrf_torch.estimators.ep.measurement import signal_scale
from amrf_torch.estimators.ep.pace import has_settled, restrain
from amrf_torch.estimators.ep.state import EPState
from amrf_torch.estimators.ep.step import take_step, take_steps
from amrf_torch.estimators.ep.tuning import Tuning
from amrf_torch.linear.factory import make_system
from amrf_torch.linear.sensing import Sensing
from amrf_torch.linear.system import System
from amrf_torch.mrf.mean_field import shared_sum
from amrf_torch.mrf.neighbourhood import offsets
from amrf_torch.mrf.pseudo_likelihood import tied_potentials
from amrf_torch.priors.bands import BandPrior
from amrf_torch.priors.direct import DirectPrior
from amrf_torch.priors.refiner import Refiner

# The first guess: the share of active coefficients, a node's field and summed couplings, and the
# noise at 20 dB.
ACTIVE, FIELD, COUPLING, NOISE = 0.3, -0.5, 0.8, 0.01


class ExpectationPropagation(Estimator):
    """Alternates a linear step with denoising under the MRF, and learns the prior as it goes.

    Args:
        steps: in one call.
        tuning: learned factors for each step.
        refiner: a network that corrects each step. It needs `tuning`.
        coupling: False starts from an MRF with no coupling.
    """

    name, honours_bounds, handles_complex = "ep", True, True
    _compiled: CompiledSteps | None = None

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
        self._compiled = CompiledSteps(**options)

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
        neighbours = len(offsets(support.shape, basis.bands.depth))
        tied[..., -1].fill_(COUPLING * self.coupling / neighbours)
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
        wrap = None
        if self.tuning is not None:
            precision = autocast_dtype(state.signal.device)
            wrap = partial(wrap_halves, self.tuning, self.refiner, precision, state)
        with autocast_off(state.signal.device):
            if self._compiled is not None and has_values(state.signal):
                progress = self._compiled(state, self.steps, wrap)
            else:
                progress = take_steps(state, self.steps, wrap, take_step)
        message, belief, estimate, misfit = progress
        taken = state.steps_taken + self.steps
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
            iterations=state.iterations + self.steps,
            steps_taken=taken,
            restraint=restrain(state, misfit, taken),
            has_estimate=True,
        )

    def settled(self, before: EPState, after: EPState, tolerance: float) -> Tensor:
        return has_settled(before, after, tolerance)

    def unseen_error(self, state: EPState) -> Tensor:
        """Return the misfit: μ is extrinsic, so its residual is that of unseen measurements."""
        return state.misfit
