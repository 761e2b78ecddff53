"""Splitting as the estimator. It needs only products with A and Aᴴ, and assumes nothing of A."""

from dataclasses import replace

import torch
from torch import Tensor

from amrf_torch._tensors import autocast_dtype, autocast_off, per_sample, variance_floor
from amrf_torch.bases import Basis
from amrf_torch.estimators.base import Estimator
from amrf_torch.estimators.splitting.cooling import FIRST_LEVEL, cooling_for
from amrf_torch.estimators.splitting.instrument import Instrument, survey
from amrf_torch.estimators.splitting.state import SplittingState
from amrf_torch.estimators.splitting.step import take_step
from amrf_torch.linear.free_system import random_signs
from amrf_torch.linear.sensing import Sensing
from amrf_torch.mrf.pseudo_likelihood import tied_potentials
from amrf_torch.priors.frames import REDUNDANCY, Frame, Windows, make_frame
from amrf_torch.priors.local import infer_support, restraint

# The first σ, and the twin's nudge, as shares of the variance and of the spread of y.
FIRST_NOISE, NUDGE = 0.03, 0.01
# Under a blur, weighing directions by their gain overstates the error by up to this factor.
OVERSTATEMENT = 8.0
# Noise below this share of the unseen error is none. The squared tolerance then falls tenfold.
FAINT, PATIENCE = 1e-4, 0.1
# A node's error is the share of r that it passes, plus the first of these times that share's mean,
# times the second times the root of the unseen error. Below the third it follows that error itself.
# This is a fit to validation images under ten instruments, good to about 4 dB.
EVEN_ERROR, ERROR, SMALL_ERROR = 0.2, 0.35, 0.01


class Splitting(Estimator):
    """Alternates a least-squares step with shrinkage in a frame, by the method of multipliers.

    Args:
        steps: in one call.
    """

    name = "splitting"
    honours_bounds = handles_complex = True

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = steps

    def prepare(self, sensing: Sensing, basis: Basis, like: Tensor) -> tuple[Instrument, Frame]:
        return survey(sensing, basis, like), make_frame(basis)

    def sample_cost(self, rows: int, columns: int, basis: Basis) -> int:
        # A step is many small operations, whose overhead outweighs the cache in a small chunk.
        return max(rows, columns * REDUNDANCY // 4)

    def start(self, y: Tensor, prepared: tuple[Instrument, Frame], basis: Basis) -> SplittingState:
        """Start from the constant that best explains y, and let the rest of y give the scale."""
        (instrument, frame), (batch, rows) = prepared, y.shape
        peak = y.detach().abs().amax(1)[:, None, None]  # so that no square overflows
        values = y[:, None] / torch.where(peak > 0, peak, 1)
        mean = instrument.level(values)
        variance = (values - mean * instrument.flat).square().mean(2, keepdim=True)
        spread = (variance / instrument.gain + torch.finfo(y.dtype).eps).sqrt()
        nudge = NUDGE * instrument.gain.sqrt() * random_signs(1, rows, y, seed=1)
        measurements = torch.cat([values / spread, values / spread + nudge], 1)
        estimate = (mean / spread).expand(-1, 2, instrument.sensing.size[1])
        coefficients = torch.zeros_like(estimate[:, 0]).reshape(batch, 1, -1, *basis.layout[1:])
        nodes, one = coefficients[:, :, :1], y.new_ones(batch)
        return SplittingState(
            basis=basis,
            scale=(peak * spread / instrument.unit).flatten(),
            noise_unit=(peak * spread).flatten(),
            signal=estimate[:, 0],
            coefficients=nodes,
            variance=coefficients + 1,
            support=nodes + 0.5,
            noise=FIRST_NOISE * one * instrument.gain.flatten(),
            misfit=one,
            iterations=y.new_zeros(batch, dtype=torch.long),
            potentials=tied_potentials(
                y.new_zeros(batch, 1, 1, basis.bands.count + 1), basis.bands
            ),
            has_estimate=False,
            instrument=instrument,
            frame=frame,
            cooling=cooling_for(frame),
            first=FIRST_LEVEL * one[:, None, None],
            measurements=measurements,
            nudge=instrument.adjoint(nudge).expand(batch, -1, -1),
            estimate=estimate,
            removed=torch.zeros_like(estimate),
            move=torch.zeros_like(estimate),
            moved=torch.zeros_like(measurements),
            level=one[:, None, None],
            left_out=one * instrument.gain.flatten(),
            unseen=one * instrument.gain.flatten(),
            contrast=nodes,
        )

    def forward(self, state: SplittingState) -> SplittingState:
        precision = autocast_dtype(state.signal.device)
        with autocast_off(state.signal.device):
            state = replace(state, support=self.infer_support(state))
            for step in range(self.steps):
                state = self.step(state, step, precision)
            return _summarise(replace(state, iterations=state.iterations + self.steps))

    def infer_support(self, state: SplittingState) -> Tensor:
        """Return the probability that each node is on, under the stage's MRF."""
        return infer_support(state.support, state.potentials, state.contrast, state.cooling.prior)

    def step(
        self, state: SplittingState, number: int, precision: torch.dtype | None
    ) -> SplittingState:
        """Take one step of the stage. A subclass may run a network in the given precision."""
        return take_step(state, state.cooling.controls(state.count))

    def settled(self, before: SplittingState, after: SplittingState, tolerance: float) -> Tensor:
        """Compare a stage's change with the error that remains, once τ has come down."""
        change = (after.signal - before.signal).square().mean(1)
        error = after.variance.flatten(1).mean(1) + variance_floor(change)
        # Without noise the steps gain for longer. With it, they go on to smooth away detail.
        error = error * (after.noise / (after.noise + FAINT * after.unseen)).clamp_min(PATIENCE)
        return (change <= tolerance**2 * error) & (before.count >= before.cooling.steps)

    def unseen_error(self, state: SplittingState) -> Tensor:
        """The twin's figures, or the last residual if the steps after it have gone astray."""
        residual = state.measurements[:, :1] - state.instrument.forward(state.estimate[:, :1])
        crossed = state.left_out.maximum(state.unseen / OVERSTATEMENT)
        return crossed.maximum(residual.square().mean((1, 2)))

    def signal_error(self, state: SplittingState) -> Tensor:
        if isinstance(state.frame, Windows):  # their nodes are the signal's own places
            return state.variance.flatten(1)
        return super().signal_error(state)


def _summarise(state: SplittingState) -> SplittingState:
    """Fill in what the stage and the loop read."""
    frame, bands = state.frame, state.basis.bands
    estimate = state.estimate[:, :1] * state.level.rsqrt()
    ratio = restraint(frame, estimate, state.support, state.cooling.prior)
    energy = frame.to_nodes(ratio.sqrt())
    passed = 1 - frame.to_nodes(ratio.reciprocal())[:, :1]
    passed = passed + EVEN_ERROR * passed.mean((3, 4), keepdim=True)
    error = ERROR * state.unseen * (state.unseen + SMALL_ERROR).rsqrt()
    return replace(
        state,
        signal=state.estimate[:, 0],
        coefficients=energy.sqrt(),
        contrast=(energy / bands.spread(bands.mean(energy))).log(),
        variance=(passed * per_sample(error, passed)).expand_as(state.variance),
        has_estimate=True,
    )
