"""The half of a splitting step that sees the measurements, and what it learns of their noise."""

from dataclasses import replace

import torch
from torch import Tensor

from amrf_torch.estimators.splitting.cooling import Controls
from amrf_torch.estimators.splitting.instrument import Instrument
from amrf_torch.estimators.splitting.state import SplittingState

# ρ = σ/τ is at least this, which keeps the residual well above rounding.
LEAST_RIDGE = 1e-3
# The first solve starts from nothing, so it takes this many times the steps.
FIRST_EFFORT = 3
# At least this share of the twin's nudge counts as left in its residual: less would be rounding.
LEAST_UNFITTED = 1e-5
# While the steps still swing, what is left of the nudge may point anywhere. It counts as at least
# this well aligned with the nudge.
ALIGNMENT = 0.3
# In a step, log σ moves this share of the way to its new value.
NOISE_DAMPING = 0.7
# Where all gains are alike, noise and texture look the same, and σ drifts. So it is at least this
# share of the error in a measurement that was left out, times the square of the rate.
LEAST_NOISE = 0.28
# A factor on σ in ρ, at rates 0 and 1. With many rows, noise that a deblurring has magnified would
# pass for signal. With few, texture passes for noise already.
CAUTION = 0.95, 1.4


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def ridge_solve(
    instrument: Instrument, target: Tensor, ridge: Tensor, move: Tensor, moved: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Improve d in min ‖target - Ad‖² + ρ‖d‖² by conjugate gradients. Return d and Ad.

    d stays among the directions that A sees, so stopping early leaves the others to the prior.
    """
    info, direction, before = torch.finfo(target.dtype), move, None
    # Steps fade out once the gradient is down to rounding, where their length would be 0/0.
    rounding = (10 * info.eps) ** 2 * _dot(target, target) + info.eps**3
    for _ in range(steps):
        descent = torch.addcmul(instrument.adjoint(target - moved), ridge, move, value=-1)
        energy = _dot(descent, descent)
        direction = descent if before is None else descent.addcmul(energy / before, direction)
        image, before = instrument.forward(direction), energy + rounding
        curvature = _dot(image, image) + ridge * _dot(direction, direction) + rounding
        length = _dot(descent, direction) / curvature
        move, moved = move.addcmul(length, direction), moved.addcmul(length, image)
    return move, moved


def observe(state: SplittingState, controls: Controls) -> tuple[SplittingState, Tensor]:
    """Return the state after seeing the measurements, and r, the signal with noise of variance τ.

    1. x = argmin ‖y - Ax‖² + ρ‖x - (z - u)‖², with ρ = caution · σ/τ.
    2. r = x + u, and beyond it by the share `relaxation` of x - z.
    3. If there is a twin, the residuals of the two give σ.
    """
    instrument, first = state.instrument, state.count == 0
    target = state.measurements - instrument.forward(state.estimate - state.removed)
    caution = controls.caution * (CAUTION[0] + (CAUTION[1] - CAUTION[0]) * instrument.rate)
    noise = state.noise.maximum(controls.doubt * state.left_out)
    ridge = caution * noise[:, None, None] / state.level + LEAST_RIDGE
    steps = instrument.steps * (FIRST_EFFORT if first and instrument.steps > 1 else 1)
    move, moved = ridge_solve(instrument, target, ridge, state.move, state.moved, steps)
    observed = state.estimate + move
    if not first:
        observed = observed + controls.relaxation * (move - state.removed)
    state = replace(state, move=move, moved=moved)
    return (_find_noise(state, target - moved) if move.shape[1] > 1 else state), observed


def _find_noise(state: SplittingState, residual: Tensor) -> SplittingState:
    """The share 1 - d of the twin's nudge that is left in its residual is that of the noise too.

    So σ = ‖y - Ax‖² / M(1 - d), and dividing again by 1 - d gives generalised cross-validation.
    That is done on Aᵀy too, since on y a row that repeats another, as those of a real image's
    spectrum do, seems to be predicted.
    """
    nudge, tiny = state.measurements.diff(dim=1), torch.finfo(residual.dtype).eps ** 2

    def assess(push: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        size = _dot(push, push) + tiny
        answer = left.diff(dim=1)
        least = ALIGNMENT * (_dot(answer, answer) / size + LEAST_UNFITTED**2).sqrt()
        unfitted = (_dot(push, answer) / size).maximum(least).clamp_max(1)
        misfit = _dot(left[:, :1], left[:, :1]) / size * nudge.square().mean(2, keepdim=True)
        return (misfit / unfitted + tiny).flatten(), unfitted.flatten()

    noise, unfitted = assess(nudge, residual)
    unseen = torch.div(*assess(state.nudge, state.instrument.adjoint(residual)))
    left_out = noise / unfitted
    noise = noise.maximum(LEAST_NOISE * state.instrument.rate**2 * left_out)
    damped = state.noise * (noise / state.noise) ** NOISE_DAMPING
    return replace(state, noise=damped, unseen=unseen, left_out=left_out)
