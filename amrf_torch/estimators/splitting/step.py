"""One step of splitting: the measurements' half, and then the prior's."""

from dataclasses import dataclass, replace

from torch import Tensor

from amrf_torch.estimators.splitting.measurement import observe
from amrf_torch.estimators.splitting.state import SplittingState
from amrf_torch.priors.local import Shrinkage, Weight, find_noise

_LANES = ("measurements", "estimate", "removed", "move", "moved")


@dataclass(frozen=True)
class Controls:
    """The constants of one step.

    Attributes:
        level: a factor on τ.
        relaxation: how far r goes beyond x + u. At 1 the steps would no longer contract.
        caution: a factor on σ in the weight of the measurements.
    """

    prior: Shrinkage
    level: Weight = 1.0
    relaxation: Weight = 0.8
    caution: Weight = 1.0


def take_step(state: SplittingState, controls: Controls) -> SplittingState:
    """One step: the measurements give r, and the prior parts r into z and u."""
    state, observed = observe(_cooled(state, controls), controls.relaxation, controls.caution)
    if state.count == 0 and state.cooling.peak:
        change = state.frame.analyse(state.move[:, :1]).flatten(1)
        peak = state.cooling.peak * change.abs().amax(1)[:, None, None]
        state = _cooled(replace(state, first=state.first.maximum(peak)), controls)
    guide = (state.estimate if state.count else observed) * state.level.rsqrt()
    noise = find_noise(state.frame, observed, guide, state.support, controls.prior)
    state = replace(with_estimate(state, observed - noise, observed), count=state.count + 1)
    if state.count == state.cooling.steps:  # the noise is found, so the twin stops
        state = replace(state, **{name: getattr(state, name)[:, :1] for name in _LANES})
    return state


def _cooled(state: SplittingState, controls: Controls) -> SplittingState:
    level = state.cooling.level(state.count, state.first, state.unseen[:, None, None])
    return replace(state, level=level * controls.level)


def with_estimate(state: SplittingState, estimate: Tensor, observed: Tensor) -> SplittingState:
    """Keep z within the bounds, and leave the rest of r to u."""
    if state.bounds is not None:
        low, high = (None if side is None else side[:, None] for side in state.scaled_bounds())
        estimate = estimate.clamp(low, high)
    return replace(state, estimate=estimate, removed=observed - estimate)
