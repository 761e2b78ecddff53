"""The body of the loop: one stage, and the checks on what it made. It reads no value."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import choose
from amrf_torch.estimators.base import Estimator, State

# A sample has diverged when its misfit is this many times its first, which judges x = 0.
DIVERGENCE = 100.0


@dataclass(frozen=True)
class Estimate:
    """What a state reports, flat and in its own units."""

    signal: Tensor
    support: Tensor
    variance: Tensor
    noise: Tensor
    iterations: Tensor

    @classmethod
    def of(cls, state: State) -> "Estimate":
        support, variance = state.support[:, 0].flatten(1), state.variance[:, 0].flatten(1)
        return cls(state.signal, support, variance, state.noise, state.iterations)


@dataclass(frozen=True)
class Checks:
    """What the stages so far have shown of each sample.

    Attributes:
        best: the finite estimate of least misfit, and `lowest` that misfit.
        limit: the misfit beyond which it has diverged.
        sound: the last estimate is finite and within that limit.
        settled: it is sound, and the last stage changed it by less than the tolerance, if any.
    """

    best: Estimate
    lowest: Tensor
    limit: Tensor
    sound: Tensor
    settled: Tensor

    @classmethod
    def start(cls, state: State) -> "Checks":
        unknown = torch.zeros_like(state.misfit, dtype=torch.bool)
        return cls(Estimate.of(state), state.misfit, DIVERGENCE * state.misfit, unknown, unknown)


def advance(
    stage: Callable[[State], State],
    estimator: Estimator,
    tolerance: float | None,
    before: State,
    checks: Checks,
) -> tuple[State, Checks]:
    """Run a stage, and check its estimate."""
    state = stage(before)
    latest = Estimate.of(state)
    with torch.no_grad():
        total = latest.signal.sum(1) + latest.variance.sum(1) + latest.noise
        sound = settled = (total.abs() < torch.inf) & (state.misfit <= checks.limit)
        improved = sound & (state.misfit <= checks.lowest)
        lowest = torch.where(improved, state.misfit, checks.lowest)
        if tolerance is not None:
            settled = sound & estimator.settled(before, state, tolerance)
    best = choose(improved, latest, checks.best)
    return state, Checks(best, lowest, checks.limit, sound, settled)
