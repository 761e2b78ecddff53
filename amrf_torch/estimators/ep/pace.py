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
# A sparse signal whose error is still above this share of its energy may be on a plateau, where a
# stage changes little. It gets this many steps to leave it.
PLATEAU, PLATEAU_STEPS = 0.1, 50


def has_settled(before: EPState, after: EPState, tolerance: float) -> Tensor:
    """Compare a stage's change with the error that remains, so that no digit is wasted."""
    change = torch.linalg.vector_norm(after.signal - before.signal, dim=1).square()
    size, error = after.signal.shape[1], after.variance[:, 0].flatten(1).mean(1)
    allowed = error
    if after.steps_taken >= PATIENCE:
        restraint = after.coherence.restraint
        slack = STALLED_SLACK * (restraint.flatten() if isinstance(restraint, Tensor) else 1) ** 2
        allowed = torch.where(after.misfit > PROGRESS * before.misfit, slack**2 * error, error)
    excess = torch.sub(change, allowed, alpha=size * tolerance**2)
    # While energy still passes from the signal to the noise, the estimate creeps on.
    limit = torch.add(before.noise, after.noise + error, alpha=NOISE_GROWTH * tolerance)
    settled = (excess <= 10 * size * variance_floor(error)) & (after.noise <= limit)
    if after.basis.is_identity and after.steps_taken < PLATEAU_STEPS:
        return settled & (error <= max(PLATEAU, tolerance))
    return settled


def restrain(state: EPState, misfit: Tensor, steps_taken: int) -> Tensor:
    """Return the factor on the next stage's damping, `(batch, 1, 1)`."""
    restraint, rising = state.restraint, (misfit > OSCILLATION * state.misfit)[:, None, None]
    halved = rising & (restraint > 2 * LEAST_RESTRAINT)
    restraint = torch.addcmul(restraint, restraint, halved, value=-0.5)
    late_blocks = state.system.groups > 1 and steps_taken >= FIRST_STEPS
    return restraint.clamp_max(BLOCK_RESTRAINT) if late_blocks else restraint
