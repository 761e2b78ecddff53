"""Whether an estimate can be trusted."""

from torch import Tensor

from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem

# The largest share of y that a reliable estimate fails to predict.
UNSEEN = 0.3


def judge(outcome: Outcome, problem: Problem) -> Tensor:
    """Tell for each sample whether its estimate is reliable."""
    return outcome.unseen <= UNSEEN
