"""A splitting stage with learned constants, and a network that refines each step."""

from dataclasses import fields, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, softsign

from amrf_torch._tensors import autocast_off, autocast_to
from amrf_torch.bases import Basis
from amrf_torch.bases.dct import AxisDCT
from amrf_torch.estimators.splitting.cooling import Controls, cooling_for
from amrf_torch.estimators.splitting.estimator import Splitting
from amrf_torch.estimators.splitting.state import SplittingState
from amrf_torch.estimators.splitting.step import take_step, with_estimate
from amrf_torch.mrf import Potentials
from amrf_torch.mrf.mean_field import mean_field
from amrf_torch.priors.frames import make_frame
from amrf_torch.priors.local import Shrinkage, find_noise
from amrf_torch.priors.refiner import Refiner, SmallUNet

NEIGHBOURS = 8
# Couplings act through eight neighbours at once, so they need smaller steps than the rest.
COUPLING_UNIT = 0.1
# Log odds are larger than the network's other outputs.
EVIDENCE_UNIT = 4.0
# The most by which the network may change log τ, and the log of a value's expected error.
LEVEL_RANGE, ERROR_RANGE = 3.0, 12.0
# What the error network sees beside the refiner's five inputs and its memory.
ERROR_WIDTH, ERROR_EXTRAS = 16, 3


def error_network(memory: int) -> Refiner:
    """Return an untrained network for `LearnedSplitting`'s error bars."""
    return Refiner(SmallUNet(ERROR_WIDTH, memory + ERROR_EXTRAS, bias=True), memory + ERROR_EXTRAS)


class LearnedSplitting(Splitting):
    """Its parameters are factors on the constants of the opening steps, and start at 1.

    Args:
        refiner: corrects each step's estimate, the MRF's evidence, and the next τ.
        errors: from `error_network`. It predicts the error of the last estimate.
    """

    def __init__(self, steps: int, refiner: Refiner | None, errors: Refiner | None) -> None:
        super().__init__(steps)
        self.refiner, self.errors = refiner, errors
        self.log_gains = nn.Parameter(torch.zeros(steps, 4 + len(fields(Shrinkage))))
        # Factors on the MRF's evidence, field and coupling, then offsets to the last two.
        self.mrf = nn.Parameter(torch.zeros(4 + NEIGHBOURS))

    def infer_support(self, state: SplittingState) -> Tensor:
        """The coupling has a learned offset for each direction."""
        values, potentials = self.mrf.to(state.signal), state.potentials
        (evidence, field, coupling), offsets = values[:3].exp(), values[4:]
        offsets = offsets[3:5] if state.support.shape[-2] == 1 else offsets
        potentials = Potentials(
            potentials.field * field + values[3],
            potentials.coupling * coupling + COUPLING_UNIT * offsets[:, None, None],
        )
        odds = 0.0 if state.odds is None else state.odds
        return mean_field(state.support, potentials, evidence * state.contrast + odds)

    def step(
        self, state: SplittingState, number: int, precision: torch.dtype | None
    ) -> SplittingState:
        level, relaxation, caution, share, *gains = self.log_gains[number].to(state.signal).exp()
        plain = Controls(state.cooling.prior)
        controls = Controls(
            Shrinkage(*(a * b for a, b in zip(vars(plain.prior).values(), gains, strict=True))),
            level if state.stretch is None else level * state.stretch,
            plain.relaxation * relaxation,
            plain.caution * caution,
        )
        after = take_step(state, controls)
        if self.refiner is None:
            return after
        images, change = _Images(state.basis, after.level), after.estimate - state.estimate
        features = images.features(after.estimate, after.removed, change, after.move)
        with autocast_to(state.signal.device, precision):
            (shift, odds, stretch), memory = self.refiner(features, state.memory)
        estimate = after.estimate + share * images.flat(shift)
        return replace(
            with_estimate(after, estimate, after.estimate + after.removed),
            memory=memory,
            odds=EVIDENCE_UNIT * odds.mean((1, 2))[:, None, None],
            stretch=(LEVEL_RANGE * softsign(stretch.mean((1, 2, 3, 4))[:, None, None])).exp(),
        )

    def denoise(self, noisy: Tensor, level: Tensor, basis: Basis) -> Tensor:
        """Run the prior and the network alone, on flat signals with white noise of variance τ.

        That trains the network at a fraction of the cost. What it would learn from the course of
        the steps is taken from another sample here, so that it ignores those inputs for now.
        """
        assert self.refiner is not None
        frame, observed, level = make_frame(basis), noisy[:, None], level[:, None, None]
        images, estimate = _Images(basis, level), observed
        support = noisy.new_full((len(noisy), 1, 1, *basis.layout[1:]), 0.5)
        with autocast_off(noisy.device):
            for _ in range(2):
                guide, prior = estimate / images.unit, cooling_for(frame).prior
                removed = find_noise(frame, observed, guide, support, prior)
                estimate = observed - removed
            decoys = [(removed / images.unit).roll(k, 0) * images.unit for k in (1, 2)]
            features = images.features(estimate, removed, *decoys)
        memory = torch.randn_like(
            features[0].unsqueeze(3).repeat(1, 1, 1, self.refiner.memory, 1, 1)
        )
        (shift, _, _), _ = self.refiner(features, memory)
        with autocast_off(noisy.device):
            return (estimate + images.flat(shift))[:, 0]

    def signal_error(self, state: SplittingState) -> Tensor:
        """The error network trains apart: no gradient passes from it to the estimate."""
        if self.errors is None or state.memory is None:
            return super().signal_error(state)
        images, level = _Images(state.basis, state.level), state.level.flatten()
        gap = state.move - state.removed
        features = images.features(state.estimate, state.removed, gap, state.move)
        totals = [state.noise / level + 1e-4, state.unseen / level, level]
        extras = (torch.stack(totals, 1).log() / 4)[:, None, None, :, None, None]
        extras = extras.expand(*state.memory.shape[:3], -1, *state.memory.shape[-2:])
        inputs = [feature.detach().abs().asinh() for feature in features]
        (log_error, _, _), _ = self.errors(
            inputs, torch.cat([state.memory.asinh(), extras], 3).detach()
        )
        # Undoing the DCT across channels spreads each plane's error evenly over them.
        error = (ERROR_RANGE * softsign(log_error / 4)).exp().mean(2, keepdim=True)
        return error.expand_as(log_error).flatten(1) * state.level[:, 0].detach()


class _Images:
    """Signals as the network sees them: `(batch, parts, channels, height, width)` in units of √τ.

    Brightness and contrast then do not matter to it. The channels are decorrelated by a DCT.
    """

    def __init__(self, basis: Basis, level: Tensor) -> None:
        self.layout, self.unit = basis.layout, level.sqrt()
        self.colour = AxisDCT(basis.layout[0], -3)

    def of(self, signal: Tensor) -> Tensor:
        return self.colour((signal / self.unit)[:, 0].unflatten(1, (-1, *self.layout)))

    def flat(self, images: Tensor) -> Tensor:
        return self.colour(images, inverse=True).flatten(1)[:, None] * self.unit

    def features(
        self, estimate: Tensor, removed: Tensor, change: Tensor, move: Tensor
    ) -> list[Tensor]:
        """Return z less its local mean, u, the step's change in z, d, and how far z is from 0."""
        z = self.of(estimate)
        around = avg_pool2d(z.flatten(0, 1), 5, 1, 2, count_include_pad=False).view_as(z)
        return [z - around, *map(self.of, (removed, change, move)), softsign(z)]
