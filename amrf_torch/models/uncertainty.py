"""The energies that the verdict compares, and the error of an estimator that reports none."""

import torch
from torch import Tensor

from amrf_torch._tensors import constant
from amrf_torch.linear.sensing import Sensing

# The share of the measurements that a fit is taken to use up, at most. At 1 nothing is left.
MOST_FITTED = 0.9
# A prime, and a step that scatters the squares modulo it: white noise with no generator.
_MODULUS, _STEP = 65521, 40503


def ratio(part: Tensor, whole: Tensor) -> Tensor:
    """Divide by an energy that may be 0, in which case the part is 0 too."""
    return part / whole.clamp_min(torch.finfo(whole.dtype).tiny)


def to_peak(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row over its largest magnitude, so that no square overflows, and that."""
    peak = values.abs().amax(-1).clamp_min(torch.finfo(values.dtype).tiny)
    return values / peak[..., None], peak


@constant
def _probes(columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a constant signal and a white one of mean 0, both of mean square 1."""
    index = torch.arange(1, columns + 1, device=device)
    white = (index * index % _MODULUS * _STEP % _MODULUS).to(dtype)
    white = white - white.mean()
    return torch.stack([torch.ones_like(white), ratio(white, white.square().mean().sqrt())])


def survey(y: Tensor, sensing: Sensing) -> tuple[Tensor, Tensor, Tensor]:
    """Return y's contrast, A's gain and its gain for a constant signal, from one product.

    The contrast is the mean square of what no constant signal explains of y. The gain is the root
    mean square of the measurements of a white signal.
    """
    probes = _probes(sensing.size[1], y)
    shown = sensing.forward(probes[:, None]) if sensing.per_sample else sensing.forward(probes)
    shown, peaks = to_peak(shown.reshape(2, -1, y.shape[1]))
    energies = shown.square().mean(2)
    level = ratio((y * shown[0]).mean(1), energies[0])
    flat, white = peaks * energies.sqrt()
    return (y - level[:, None] * shown[0]).square().mean(1), white, flat


@torch.no_grad()
def unseen_share(root: Tensor, y: Tensor) -> Tensor:
    """Return `Outcome.unseen`, given the root of the squared error in the units of y."""
    y, peak = to_peak(y)
    return ratio((root / peak).square(), y.square().mean(1))


@torch.no_grad()
def assess_fit(
    y: Tensor, sensing: Sensing, signal: Tensor, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """Return `Outcome.unseen` and the mean squared error of the signal, from the estimate alone.

    1. The estimate has k coefficients, or k steps if those are fewer. They fit the share d = k/M
       of any noise, so the residual r means noise r/(1 - d) and an unseen error r/(1 - d)².
    2. Choosing k of N columns explains more by chance: a factor of about (N/k)^(2k/M).
    3. What the unseen error holds beyond the noise is the signal's error.
    4. With k near M or above, a fit proves nothing: the error is that of the least-norm solution.
    """
    (rows, columns), (y, peak), (values, _) = sensing.size, to_peak(y), to_peak(coefficients)
    power = y.square().mean(1)
    residual = (y - sensing.forward(signal) / peak[:, None]).square().mean(1)
    count = effective_count(values).minimum(effective_count(values.diff())).clamp(1, columns)
    free = 1 - (count / rows).clamp_max(MOST_FITTED)
    chance = 2 * count * (columns / count).log() / rows
    unseen = (residual.log() - 2 * free.log() + chance).exp().minimum(residual.maximum(power))
    share = ratio((unseen - residual / free).relu(), survey(y, sensing)[0]).clamp_max(1)
    share = torch.where(count < MOST_FITTED * rows, share, share.clamp_min(columns / rows - 1))
    return ratio(unseen, power), share * signal.var(1, correction=0)


def effective_count(values: Tensor) -> Tensor:
    """Return how many normal values would have the same ratio of ℓ₁ to ℓ₂ norm as each row."""
    return torch.pi / 2 * ratio(values.abs().sum(1).square(), values.square().sum(1))
