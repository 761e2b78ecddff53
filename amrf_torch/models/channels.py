"""Notices a volume or a video that was taken for channels."""

import torch
from torch import Tensor

from amrf_torch.bases.base import Basis
from amrf_torch.models.uncertainty import to_peak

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
    energy = to_peak(coefficients)[0].square().unflatten(1, (-1, channels, height * width)).sum(1)
    sizes = torch.linalg.vector_norm(energy, dim=2)
    own = sizes.square().sum()
    # The cosine between two channels, averaged over the pairs with more weight on strong ones.
    overlap, most = energy.sum(1).square().sum() - own, sizes.sum(1).square().sum() - own
    return bool(overlap < SHARED_OVERLAP * most - torch.finfo(own.dtype).eps ** 0.5 * own)
