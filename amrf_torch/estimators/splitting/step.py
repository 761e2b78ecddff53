"""One step of splitting: the measurements' half, and then the prior's."""

from dataclasses import replace

from torch import Tensor

from amrf_torch.estimators.splitting.cooling import Controls
from amrf_torch.estimators.splitting.measurement import observe
from amrf_torch.estimators.splitting.state import SplittingState
from amrf_torch.priors.local import background_level, find_noise

_LANES = ("measurements", "estimate", "removed", "move", "moved")


def take_step(state: SplittingState, controls: Controls) -> SplittingState:
    """One step: the measurements give r, and the prior parts r into z and u."""
    state, observed = observe(_cooled(state, controls), controls)
    if state.count == 0 and state.cooling.peak:
        change = state.frame.analyse(state.move[:, :1]).flatten(1)
        peak = state.cooling.peak * change.abs().amax(1)[:, None, None]
        state = _cooled(replace(state, first=state.first.maximum(peak)), controls)
    guide = (state.estimate if state.count else observed) * state.level.rsqrt()
    centred = observed
    if controls.background:
        level = background_level(state.frame, guide)
        guide, centred = guide - level, observed - level * state.level.sqrt()
    noise = find_noise(state.frame, centred, guide, state.support, controls.prior)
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
