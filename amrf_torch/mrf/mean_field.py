"""Mean-field inference of the support."""

from collections.abc import Callable

import torch
from torch import Tensor

from amrf_torch.mrf.neighbourhood import neighbour_sum
from amrf_torch.mrf.potentials import Potentials

# Updating all nodes at once oscillates unless each keeps part of its old value.
DAMPING = 0.5


def shared_sum(potentials: Potentials, support: Tensor) -> Tensor | None:
    """Return Σ m/2 over the neighbours, where all of a node's edges share one coupling."""
    if potentials.coupling.shape[-3] > 1:
        return None
    return neighbour_sum(support - 0.5, depth=potentials.depth)


def make_sweep(potentials: Potentials, evidence: Tensor) -> Callable[..., Tensor]:
    """Return the map from the probabilities that nodes are on to what their neighbours imply.

    With m = 2·support - 1 that is tanh(h + evidence/2 + Σ J·m), where `evidence` is the
    log-likelihood ratio of on against off. The map also takes the `shared_sum`, if it is known.
    """
    unary, weights = torch.add(evidence, potentials.field, alpha=2), 4 * potentials.coupling

    def sweep(support: Tensor, around: Tensor | None = None) -> Tensor:
        around = shared_sum(potentials, support) if around is None else around
        if around is None:
            return (
                unary + neighbour_sum(support - 0.5, weights, depth=potentials.depth)
            ).sigmoid_()
        return torch.addcmul(unary, around, weights).sigmoid_()

    return sweep


def mean_field(
    support: Tensor,
    potentials: Potentials,
    evidence: Tensor,
    *,
    sweeps: int = 3,
    damping: float | Tensor = DAMPING,
) -> Tensor:
    """Return the probability that each node is on, after damped sweeps from `support`."""
    sweep = make_sweep(potentials, evidence)
    for _ in range(sweeps):
        support = torch.lerp(support, sweep(support), damping)
    return support
