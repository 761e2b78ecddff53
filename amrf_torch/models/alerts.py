"""The warnings of `solve`: samples that diverged, and a volume that was taken for channels."""

import warnings

import torch
from torch import Tensor

from amrf_torch.bases.base import Basis
from amrf_torch.models.outcome import Outcome
from amrf_torch.models.recovery import ConvergenceWarning
from amrf_torch.models.uncertainty import to_peak

# Up to this many channels are colours. More may be planes.
COLOURS = 4
# Two channels' energies overlap by about a third where they share a support and their values are
# independent, and by a third of their density where they do not.
SHARED_OVERLAP = 0.15
# Frames from a warning up to the caller of `solve`.
_CALLER = 4


def alert(outcome: Outcome, basis: Basis) -> None:
    """Warn of what a user must hear whichever fields they read."""
    if count := int(outcome.diverged.sum()):
        warnings.warn(
            f"{count} of {len(outcome.diverged)} samples diverged. They hold their best finite "
            "estimate, with converged=False. Check that A is the matrix that measured y.",
            ConvergenceWarning,
            stacklevel=_CALLER,
        )
    if _lack_shared_support(outcome.coefficients, basis):
        warnings.warn(
            f"The first axis of shape {basis.shape} is taken for channels with one support, but "
            "they do not share one. For a volume or a video, pass volume=True.",
            stacklevel=_CALLER,
        )


@torch.no_grad()
def _lack_shared_support(coefficients: Tensor, basis: Basis) -> bool:
    """Tell whether many channels of flat real coefficients are mostly large in different places."""
    channels, height, width = basis.layout
    if channels <= COLOURS:
        return False
    energy = to_peak(coefficients)[0].square().unflatten(1, (-1, channels, height * width)).sum(1)
    sizes = torch.linalg.vector_norm(energy, dim=2)
    own = sizes.square().sum()
    # The cosine between two channels, averaged over the pairs with more weight on strong ones.
    overlap, most = energy.sum(1).square().sum() - own, sizes.sum(1).square().sum() - own
    # The last term is for rounding, where one channel holds nearly everything.
    return bool(overlap < SHARED_OVERLAP * most - torch.finfo(own.dtype).eps ** 0.5 * own)
