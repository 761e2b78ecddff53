"""The bound from knowing where the signal is."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from amrf_torch._tensors import Array, as_tensor, autocast_off, check_finite, check_trailing, or_one
from amrf_torch.baselines.gaussian import estimate_on_support
from amrf_torch.baselines.model import Baseline
from amrf_torch.bases import Basis
from amrf_torch.estimators.closed_form.estimator import START_NOISE
from amrf_torch.estimators.dense import DenseEstimator, DenseState, Formed
from amrf_torch.models.base import Model
from amrf_torch.models.fixed import example_coefficients
from amrf_torch.solve.inputs import Operator, check_inputs
from amrf_torch.solve.problem import take_mask
from amrf_torch.solve.result import Recovery

# A coefficient this far below the largest is the rounding error of a single-precision transform.
ZERO = 1e-6
# A signal is sparse, and not just compressible, if at most this share of it is not zero.
SPARSE_SHARE = 0.5
NOISE_STEPS = 10


class Oracle(Model):
    """Eq. (25) with variances taken from the true signal. It estimates the noise level.

    A sparse signal gives its support and one variance for all of it. Any other has no support
    to give, and gives its squared coefficients as variances.
    """

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis.shape, basis, tolerance=None)

    def forward(
        self, y: Array, A: Operator, *, truth: Array | None = None, **options: Any
    ) -> Tensor:
        """Return the signals alone. See `solve`."""
        return self._informed(y, A, truth, options.get("mask"))(y, A, **options)

    def solve(
        self, y: Array, A: Operator, *, truth: Array | None = None, **options: Any
    ) -> Recovery:
        """As for the other models, with the true signals `(..., *shape)` as `truth`."""
        return self._informed(y, A, truth, options.get("mask")).solve(y, A, **options)

    def _informed(self, y: Array, A: Operator, truth: Array | None, mask: Array | None) -> Baseline:
        if truth is None:
            raise TypeError("The oracle needs the true signals: pass truth=, (..., *shape).")
        measurements, _, batch = check_inputs(
            take_mask(y, mask)[0], A, self.shape, complex_signal=False
        )
        signals = as_tensor(truth, "truth").detach()
        if check_trailing(signals, self.shape, "truth") != batch or signals.is_complex():
            raise ValueError(
                f"truth has shape {tuple(signals.shape)} and type {signals.dtype}, expected one "
                f"real signal for each y, {(*batch, *self.shape)}."
            )
        check_finite(signals, "truth")
        signals = signals.to(measurements).reshape(-1, *self.shape)
        if len(signals) == 0:  # an empty batch is solved as one sample of zeros
            signals = signals.new_zeros(1, *self.shape)
        with autocast_off(signals.device):
            estimator = _Informed(example_coefficients(signals, self.basis))
        return Baseline(self.basis, estimator)


class _Informed(DenseEstimator):
    """Serves one call: each chunk takes the next of the true coefficients."""

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__()
        self.remaining = coefficients

    def start(self, y: Tensor, prepared: Formed, basis: Basis) -> DenseState:
        state = super().start(y, prepared, basis)
        truth, self.remaining = self.remaining[: len(y)].flatten(1), self.remaining[len(y) :]
        energy = (truth / or_one(state.scale)[:, None]).square()
        on = energy > ZERO**2 * energy.amax(1, keepdim=True)
        count = on.sum(1, keepdim=True)
        shared = on * energy.sum(1, keepdim=True) / count.clamp_min(1)
        prior = torch.where(count <= SPARSE_SHARE * on.shape[1], shared, energy)
        state = replace(state, noise=START_NOISE * state.noise, iterations=state.iterations + 1)
        return estimate_on_support(state, state.on_grid(prior), noise_steps=NOISE_STEPS)

    def forward(self, state: DenseState) -> DenseState:
        return state
