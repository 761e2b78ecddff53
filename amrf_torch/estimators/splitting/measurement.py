"""The x-update of ADMM, and the noise variance that its residuals show."""

from dataclasses import replace

import torch
from torch import Tensor

from amrf_torch._tensors import dot
from amrf_torch.estimators.splitting.continuation import Controls
from amrf_torch.estimators.splitting.state import SplittingState
from amrf_torch.linear.sensing import Sensing

# ρ = σ²/τ is at least this, which keeps the residual well above rounding.
LEAST_RIDGE = 1e-3
# The first solve starts from nothing, so it takes this many times the steps.
FIRST_EFFORT = 3
# 1 - df/M is at least this: less would be rounding.
LEAST_FREEDOM = 1e-5
# While the steps still swing, the residual's response to δ may point anywhere. Its cosine with δ
# counts as at least this.
ALIGNMENT = 0.3
# In a step, log σ² moves this share of the way to its new value.
NOISE_DAMPING = 0.7
# Where all gains are alike, noise and texture look the same, and σ² drifts. So it is at least this
# share of the GCV score, times the square of the rate.
LEAST_NOISE = 0.28
# A factor on σ² in ρ, at rates 0 and 1. With many rows, noise that a deblurring has magnified would
# pass for signal. With few, texture passes for noise already.
PENALTY_SCALE = 0.95, 1.4


def ridge_solve(
    A: Sensing,
    target: Tensor,
    ridge: Tensor,
    move: Tensor,
    moved: Tensor,
    steps: int,
    preconditioner: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Improve d in min ‖target - Ad‖² + ρ‖d‖² by conjugate gradients. Return d and Ad.

    d stays among the directions that A sees, so stopping early leaves the others to the prior.
    """
    info, direction, before = torch.finfo(target.dtype), move, None
    # Steps fade out once the gradient is down to rounding, where their length would be 0/0.
    rounding = (10 * info.eps) ** 2 * dot(target, target) + info.eps**3
    for _ in range(steps):
        descent = torch.addcmul(A.adjoint(target - moved), ridge, move, value=-1)
        scaled = descent if preconditioner is None else descent * preconditioner
        energy = dot(descent, scaled)
        direction = scaled if before is None else scaled.addcmul(energy / before, direction)
        image, before = A.forward(direction), energy + rounding
        curvature = dot(image, image) + ridge * dot(direction, direction) + rounding
        length = dot(descent, direction) / curvature
        move, moved = move.addcmul(length, direction), moved.addcmul(length, image)
    return move, moved


def observe(state: SplittingState, controls: Controls) -> tuple[SplittingState, Tensor]:
    """Return the state after seeing the measurements, and r, the signal with noise of variance τ.

    1. x = argmin ‖y - Ax‖² + ρ‖x - (z - u)‖², with ρ = penalty_scale · σ²/τ.
    2. r = x + u, and beyond it by the share `relaxation` of x - z.
    3. While there is a probe, the residuals give σ².
    """
    A, first = state.sensing, state.count == 0
    target = state.measurements - A.forward(state.estimate - state.dual)
    penalty_scale = controls.penalty_scale * (
        PENALTY_SCALE[0] + (PENALTY_SCALE[1] - PENALTY_SCALE[0]) * state.rate
    )
    noise = state.noise.maximum(controls.least_noise * state.gcv)
    ridge = penalty_scale * noise[:, None, None] / state.tau + LEAST_RIDGE * state.least_ridge
    steps = state.krylov_steps * (FIRST_EFFORT if first and state.krylov_steps > 1 else 1)
    move, moved = ridge_solve(
        A, target, ridge, state.move, state.moved, steps, state.preconditioner
    )
    observed = state.estimate + move
    if not first:
        observed = observed + controls.relaxation * (move - state.dual)
    state = replace(state, move=move, moved=moved)
    return (_find_noise(state, target - moved) if move.shape[1] > 1 else state), observed


def _find_noise(state: SplittingState, residual: Tensor) -> SplittingState:
    """Monte Carlo SURE: with e = y - Ax, the probe gives 1 - df/M = δᵀ(e(y + δ) - e(y)) / ‖δ‖².

    Then σ² = ‖e‖² / (M - df), and the GCV score is σ² / (1 - df/M). That is done on Aᵀe too, since
    a row that repeats another, as those of a real image's spectrum do, seems to be predicted.
    """
    delta, tiny = state.measurements.diff(dim=1), torch.finfo(residual.dtype).eps ** 2

    def assess(probe: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        size, response = dot(probe, probe) + tiny, errors.diff(dim=1)
        least = ALIGNMENT * (dot(response, response) / size + LEAST_FREEDOM**2).sqrt()
        freedom = (dot(probe, response) / size).maximum(least).clamp_max(1)
        misfit = dot(errors[:, :1], errors[:, :1]) / size * delta.square().mean(2, keepdim=True)
        return (misfit / freedom + tiny).flatten(), freedom.flatten()

    noise, freedom = assess(delta, residual)
    weighted_gcv = torch.div(*assess(state.probe, state.sensing.adjoint(residual)))
    gcv = noise / freedom
    noise = state.at_least_known(noise.maximum(LEAST_NOISE * state.rate**2 * gcv))
    damped = state.noise * (noise / state.noise) ** NOISE_DAMPING
    return replace(state, noise=damped, weighted_gcv=weighted_gcv, gcv=gcv)
