"""Columns of unequal norm, which expectation propagation cannot take as they are."""

import torch
from torch import Tensor

from amrf_torch._tracing import may_hold

# Columns are left alone while their log norms spread less than this, as random matrices' do.
EVEN_SPREAD = 0.25
# A column weaker than this share of the typical one is as good as zero.
WEAKEST = 1e-3


def column_scales(energies: Tensor) -> Tensor | None:
    """Return what to divide the columns by, given their squared norms `(..., 1, N)`.

    The scales have mean square 1. None means that all are known to be 1.
    """
    scales = (energies / energies.mean(-1, keepdim=True)).clamp_min(WEAKEST**2).sqrt()
    uneven = scales.detach().log().std(-1, correction=0, keepdim=True) > EVEN_SPREAD
    return torch.where(uneven, scales, 1) if may_hold(uneven) else None
