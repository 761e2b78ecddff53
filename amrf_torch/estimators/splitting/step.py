"""One step of splitting: the measurements' half, and then the prior's."""

from dataclasses import dataclass, replace

from torch import Tensor

from amrf_torch.estimators.splitting.measurement import observe
from amrf_torch.estimators.splitting.state import SplittingState
from amrf_torch.priors.local import Shrinkage, Weight, find_noise

# In these first steps τ falls and the noise is found.
ANNEALING = 20
# √τ falls from the first of these shares of the signal's spread to the second, fast at first.
FIRST_LEVEL, LAST_LEVEL, COOLING = 3.0, 0.26, 2.0
# The last √τ follows the error in unseen measurements with this power, where that is small.
FOLLOWING = 0.25


@dataclass(frozen=True)
class Controls:
    """The constants of one step.

    Attributes:
        level: a factor on τ.
        relaxation: how far r goes beyond x + u. At 1 the steps would no longer contract.
        caution: a factor on σ in the weight of the measurements.
    """

    level: Weight = 1.0
    relaxation: Weight = 0.8
    caution: Weight = 1.4
    prior: Shrinkage = Shrinkage()


def take_step(state: SplittingState, controls: Controls) -> SplittingState:
    """One step: τ falls, the measurements give r, and the prior parts r into z and u."""
    left = max(0.0, 1 - state.count / ANNEALING) ** COOLING
    last = LAST_LEVEL * (1 + 1 / state.unseen[:, None, None]) ** -FOLLOWING
    state = replace(state, level=(FIRST_LEVEL**left * last ** (1 - left)).square() * controls.level)
    state, observed = observe(state, controls.relaxation, controls.caution)
    guide = (state.estimate if state.count else observed) * state.level.rsqrt()
    noise = find_noise(state.frame, observed, guide, state.support, controls.prior)
    state = replace(with_estimate(state, observed - noise, observed), count=state.count + 1)
    if state.count != ANNEALING:
        return state
    lanes = ("measurements", "estimate", "removed", "move", "moved")
    return replace(state, **{name: getattr(state, name)[:, :1] for name in lanes})  # type: ignore[arg-type]


def with_estimate(state: SplittingState, estimate: Tensor, observed: Tensor) -> SplittingState:
    """Keep z within the bounds, and leave the rest of r to u."""
    if state.bounds is not None:
        low, high = (None if side is None else side[:, None] for side in state.scaled_bounds())
        estimate = estimate.clamp(low, high)
    return replace(state, estimate=estimate, removed=observed - estimate)
