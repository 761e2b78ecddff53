"""How far an estimate may be off, for estimators that do not say so themselves."""

import torch
from torch import Tensor

from amrf_torch.estimators.dense import normalise
from amrf_torch.linear.sensing import Sensing

# The share of the measurements that a fit is taken to use up, at most. At 1 nothing is left.
MOST_FITTED = 0.9


def ratio(part: Tensor, whole: Tensor) -> Tensor:
    """Divide by an energy that may be 0, in which case the part is 0 too."""
    return part / whole.clamp_min(torch.finfo(whole.dtype).tiny)


def contrast(y: Tensor, sensing: Sensing) -> Tensor:
    """Return the mean square of what no constant signal explains of y, `(batch,)`."""
    flat, _ = normalise(sensing.forward(y.new_ones(1, sensing.size[1])))
    return (y - flat * (y * flat).mean(1, keepdim=True)).square().mean(1)


@torch.no_grad()
def assess_fit(
    y: Tensor, sensing: Sensing, signal: Tensor, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """Return `Outcome.unseen` and the mean squared error of the signal, from the estimate alone.

    1. The estimate has in effect k = ‖c‖₁²/‖c‖₂² coefficients. They fit the share d = k/M of any
       noise, so the residual r stands for noise r/(1 - d) and for an unseen error r/(1 - d)².
    2. Choosing k of N columns explains more by chance: a factor of about (N/k)^(2k/M).
    3. What the unseen error holds beyond the noise is the signal's error.
    """
    (rows, columns), (y, size) = sensing.size, normalise(y)
    residual = (y - ratio(sensing.forward(signal), size[:, None])).square().mean(1)
    count = columns * normalise(coefficients)[0].abs().mean(1).square()
    free = 1 - (count / rows).clamp_max(MOST_FITTED)
    chance = 2 * torch.xlogy(count, columns / count.clamp_min(1)) / rows
    unseen = (residual.log() - 2 * free.log() + chance).exp().minimum(residual.clamp_min(1))
    share = ratio((unseen - residual / free).clamp_min(0), contrast(y, sensing)).clamp_max(1)
    return unseen, share * signal.var(1, correction=0)
