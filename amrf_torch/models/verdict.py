"""Whether an estimate can be trusted."""

from torch import Tensor

from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem

# The largest share of y that a reliable estimate fails to predict.
UNSEEN = 0.3


def judge(outcome: Outcome, problem: Problem) -> Tensor:
    """Tell for each sample whether its estimate is reliable."""
    return outcome.unseen <= UNSEEN


def explain(count: int, total: int) -> str:
    """Return the text of the warning that so many of a call's samples are not reliable."""
    return (
        f"{count} of {total} samples are probably far from their signals: the estimate does not "
        "predict measurements that it did not see, or is too uncertain. Likely causes: A is not "
        "the matrix that measured y; too few rows, or too much noise; a basis in which the signal "
        "is not sparse (try basis='auto'); MATLAB's column-major order; a complex signal taken as "
        "real (complex_signal=True). The `reliable` field of solve() tells which samples."
    )
