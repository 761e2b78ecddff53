"""Notices a volume or a video that was taken for channels."""

import torch
from torch import Tensor

from amrf_torch.bases.base import Basis
from amrf_torch.models.uncertainty import ratio

# Up to this many channels are colours. More may be planes.
COLOURS = 4
# Two channels' energies overlap by about a third where they share a support and their values are
# independent, and by a third of their density where they do not.
SHARED_OVERLAP = 0.15


@torch.no_grad()
def lack_shared_support(coefficients: Tensor, basis: Basis) -> bool:
    """Tell whether many channels of flat real coefficients are mostly large in different places."""
    channels, height, width = basis.layout
    if channels <= COLOURS:
        return False
    planes = coefficients.unflatten(1, (-1, channels, height * width))
    energy = ratio(planes, planes.abs().amax((1, 3), keepdim=True)).square().sum(1)
    energy = torch.nn.functional.normalize(energy, dim=2)
    live = energy.square().sum((1, 2))
    overlap = energy.sum(1).square().sum(1) - live  # the cosines between all pairs
    return bool(overlap.sum() < SHARED_OVERLAP * (live * (live - 1)).sum().round())
