"""What a stage's result says of the next: how far it may step, and whether it is needed."""

import torch
from torch import Tensor

from amrf_torch._tensors import variance_floor
from amrf_torch.estimators.ep.state import EPState

# A stage that raises the misfit by this factor is oscillating, so its steps are halved, to a limit.
OSCILLATION, LEAST_RESTRAINT = 1.25, 0.1
# Neighbouring blocks upset each other, so once the first steps are done they take a smaller share.
FIRST_STEPS, BLOCK_RESTRAINT = 10, 0.6
# A sample goes on while a stage raises σ by more than this times the tolerance.
NOISE_GROWTH = 0.2
# After this many steps, a sample whose misfit no longer falls below this share in a stage only
# trades a few doubtful nodes, and tends to get worse. Its tolerance widens by the last factor,
# or by less where the matrix makes the steps short.
PATIENCE, PROGRESS, STALLED_SLACK = 25, 0.97, 8.0


def has_settled(before: EPState, after: EPState, tolerance: float) -> Tensor:
    """Compare a stage's change with the error that remains, so that no digit is wasted."""
    change = torch.linalg.vector_norm(after.signal - before.signal, dim=1).square()
    size, error = after.signal.shape[1], after.variance[:, 0].flatten(1).mean(1)
    stalled = (after.iterations >= PATIENCE) & (after.misfit > PROGRESS * before.misfit)
    slack: Tensor | float = STALLED_SLACK**2
    if isinstance(after.coherence.restraint, Tensor):
        slack = slack * after.coherence.restraint.flatten() ** 4
    allowed = torch.where(stalled, slack * error, error)
    still = torch.sub(change, allowed, alpha=size * tolerance**2) <= 10 * size * variance_floor(
        error
    )
    # While energy still passes from the signal to the noise, the estimate creeps on.
    limit = torch.add(before.noise, after.noise + error, alpha=NOISE_GROWTH * tolerance)
    return still & (after.noise <= limit)


def restrain(state: EPState, misfit: Tensor, iterations: Tensor) -> Tensor:
    """Return the factor on the next stage's damping, `(batch, 1, 1)`."""
    rising = (misfit > OSCILLATION * state.misfit)[:, None, None]
    restraint = state.restraint
    restraint = torch.where(rising & (restraint > 2 * LEAST_RESTRAINT), restraint / 2, restraint)
    if state.system.groups == 1:
        return restraint
    late = (iterations >= FIRST_STEPS)[:, None, None]
    return torch.where(late, restraint.clamp_max(BLOCK_RESTRAINT), restraint)
