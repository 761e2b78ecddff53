"""The trained MRF, with the settings that make it a fair opponent of the adapted one."""

import torch
from torch import Tensor

from amrf_torch.bases import Basis
from amrf_torch.models.fixed import FixedMRF, example_coefficients
from amrf_torch.mrf.graph import full_graph, threshold


def fit_fixed(images: Tensor, basis: Basis, *, stationary: bool, strength: float = 1.0) -> FixedMRF:
    """Return `FixedMRF.fit`, with every potential multiplied by `strength`.

    Args:
        stationary: forget where in a band the examples lay. Each node takes the band's mean
            potentials, in which a node counts as often as it was on.
    """
    model, bands = FixedMRF.fit(images, basis=basis), basis.bands
    if stationary:
        on = threshold(example_coefficients(images, basis), bands) > 0
        weights = on.float().mean(0) + torch.finfo().eps
        edges = full_graph(weights)
        field, coupling, degree = (
            bands.sum(weights * values.sum(0)) for values in (model.field, model.coupling, edges)
        )
        model.field.copy_(bands.spread(field / bands.sum(weights)))
        # One coupling for all bands keeps each edge the same from both of its ends.
        model.coupling.copy_(edges * coupling.sum() / degree.sum())
    model.field *= strength
    model.coupling *= strength
    return model
