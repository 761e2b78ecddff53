"""Whether an estimate can be trusted: is its error nearer a tenth of the signal's energy, or half?

Neither witness can see a part of the signal that A never measures.
"""

import torch
from torch import Tensor

from amrf_torch.estimators.dense import normalise
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.problem import Problem
from amrf_torch.models.uncertainty import contrast, ratio

# The most that either witness may report. Estimators lean to confidence where they fail, so it is
# near the tenth.
LIMIT = 0.15
# Measurements pin down at most about this many coefficients each, even with the MRF's help.
PINNED = 0.75
# A prime, and a step that scatters the squares modulo it, for a white probe with no generator.
_MODULUS, _STEP = 65521, 40503


@torch.no_grad()
def judge(outcome: Outcome, problem: Problem) -> Tensor:
    """Tell for each sample whether its estimate is reliable."""
    signal, size = normalise(outcome.signal)
    unexplained = _unexplained(outcome.unseen, size, problem)
    energy = signal.square().mean(1)
    variance = outcome.signal_variance.mean(1) / (size + (size == 0)) / (size + (size == 0))
    uncertain = ratio(variance, variance + energy) + _unpinned(outcome.coefficients, problem)
    return (unexplained <= LIMIT) & (uncertain <= LIMIT) & ~outcome.diverged


def _unexplained(unseen: Tensor, signal_size: Tensor, problem: Problem) -> Tensor:
    """The first witness: the estimate does not predict unseen measurements, and that matters.

    A wrong matrix looks like noise, and a sparse signal survives much noise. So the share of y's
    contrast that is missed enters squared, and counts only as it nears the whole. The mean is left
    out of it, since that can be right in a useless estimate. The other factor is the share of the
    signal's energy that would account for the miss, which spares a flat picture under noise.
    """
    (y, size), sensing = normalise(problem.y), problem.sensing
    missed = ratio(unseen, contrast(y, sensing)).clamp_max(1)
    index = torch.arange(1, sensing.size[1] + 1, device=y.device)
    probe = (index * index % _MODULUS * _STEP % _MODULUS).to(y.dtype)[None]
    _, gain = normalise(sensing.forward(normalise(probe - probe.mean())[0]))
    energy = ratio(signal_size * gain, size).square()
    return missed.square() * ratio(unseen, unseen + energy)


def _unpinned(coefficients: Tensor, problem: Problem) -> Tensor:
    """Return the share of the energy in more coefficients than the measurements can pin down.

    It adds to the second witness, the posterior variance, which an estimate that merely
    interpolates y reports as 0.
    """
    rows, columns = problem.sensing.size[0], coefficients.shape[1]
    if rows >= columns:
        return coefficients.new_zeros(())
    energy = normalise(coefficients)[0].square()
    pinned = energy.topk(max(1, int(PINNED * rows)), sorted=False).values
    return (energy.sum(1) - pinned.sum(1)) * (1 - rows / columns) / columns


def explain(count: int, total: int) -> str:
    """Return the text of the warning that so many of a call's samples are not reliable."""
    return (
        f"{count} of {total} samples are probably far from their signals: the estimate does not "
        "predict measurements that it did not see, or is too uncertain. Likely causes: A is not "
        "the matrix that measured y; too few rows, or too much noise; a basis in which the signal "
        "is not sparse (try basis='auto'); MATLAB's column-major order; a complex signal taken as "
        "real (complex_signal=True). The `reliable` field of solve() tells which samples."
    )
