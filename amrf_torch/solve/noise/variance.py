"""The noise's variance as a function of a row's fitted value m, by quasi-likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from amrf_torch._tensors import ratio

# With t the place of m in its range, v(t) ∝ (1 + (R^(1/p) - 1)·t)^p rises R-fold. Counts have
# p = 1, speckle has 2, and the logarithm of counts, as in CT, has the limit of a large p.
POWERS = (1.0, 2.0, 16.0)
# R is tried at four values in each decade, up to these decades for each p. It is 1 for white noise.
DECADES = (5, 3, 3)
# The range of m starts at this quantile, since a fit's lowest values are undershoots.
LOWEST = 0.02
# A squared residual counts in full up to this many variances, and beyond it by its logarithm.
CLIP, CLIP_STEPS = 9.0, 12
# v must gain this many nats over white noise: in all, and in each row.
GAIN, GAIN_PER_ROW = 12.0, 0.02
# A count whose fitted mean is 0 may still be 1. So its variance is m + 3/8 (Anscombe, 1948).
ANSCOMBE = 3 / 8


@dataclass(frozen=True)
class VarianceFunction:
    """v(m) = scale · (1 + slope · t)^power + floor, with t = (m - low) / span within [0, 1]."""

    low: Tensor
    span: Tensor
    slope: Tensor
    power: Tensor
    scale: Tensor
    floor: Tensor

    def __call__(self, fitted: Tensor) -> Tensor:
        t = ratio(fitted - self.low, self.span).clamp(0, 1)
        return self.scale * (1 + self.slope * t) ** self.power + self.floor


def fit_variance(fitted: Tensor, squares: Tensor, families: int = len(POWERS)) -> VarianceFunction:
    """Fit v to positive squared residuals `(M,)`, with the first so many `POWERS`.

    Outliers have little say. It reads no value on the host, and so can be traced.
    """
    low = fitted.kthvalue(1 + int(LOWEST * len(fitted))).values
    span = fitted.amax() - low
    t = ratio(fitted - low, span).clamp(0, 1)
    ranges = list(zip(POWERS, DECADES, strict=True))[:families]
    rising = [(10 ** (k / 4 / p) - 1, p) for p, most in ranges for k in range(1, 4 * most + 1)]
    slopes, powers = t.new_tensor([(0, 1), *rising]).T

    shapes = (1 + slopes[:, None] * t) ** powers[:, None]
    scales = _clipped_scale(squares / shapes, torch.ones_like(t), CLIP)
    z2 = squares / (scales * shapes)
    loss = torch.where(z2 < CLIP, z2, CLIP * (1 + (z2 / CLIP).clamp_min(1).log()))
    nats = ((scales * shapes).log() + loss).sum(1) / 2
    gains = nats[0] - nats
    best = torch.where(gains.amax() > max(GAIN, GAIN_PER_ROW * len(t)), gains.argmax(), 0)[None]

    # The rows of least variance may hold only zeros, so the scale rests on those of the most.
    scale = _clipped_scale(squares, shapes[best][0], 2 * CLIP)
    count = ratio(scale * slopes[best] * powers[best], span)  # dv/dm: the size of one count
    return VarianceFunction(low, span, slopes[best], powers[best], scale, ANSCOMBE * count**2)


def _clipped_scale(squares: Tensor, shape: Tensor, clip: float) -> Tensor:
    """Return the largest c with c·Σshape = Σ min(squares, clip·c·shape), along the last axis."""
    total = shape.sum()
    scale = squares.sum(-1, keepdim=True) / total
    for _ in range(CLIP_STEPS):
        scale = squares.minimum(clip * scale * shape).sum(-1, keepdim=True) / total
    return scale
