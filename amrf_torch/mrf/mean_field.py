"""Mean-field inference of the support."""

from collections.abc import Callable

import torch
from torch import Tensor

from amrf_torch._tracing import number
from amrf_torch.mrf.neighbourhood import neighbour_sum
from amrf_torch.mrf.potentials import Potentials

# Updating all nodes at once oscillates unless each keeps part of its old value.
DAMPING = 0.5


def shared_sum(potentials: Potentials, support: Tensor) -> Tensor | None:
    """Return Σ m/2 over the neighbours, where all of a node's edges share one coupling."""
    return None if potentials.coupling.shape[-3] > 1 else _centred_sum(support, potentials.depth)


def _centred_sum(support: Tensor, depth: int) -> Tensor:
    return neighbour_sum(support - number(0.5, support), depth=depth)


def make_sweep(potentials: Potentials, evidence: Tensor) -> Callable[..., Tensor]:
    """Return the map from the probabilities that nodes are on to what their neighbours imply.

    With m = 2·support - 1 that is tanh(h + evidence/2 + Σ J·m), where `evidence` is the
    log-likelihood ratio of on against off. The map also takes the `shared_sum`, if it is known.
    """
    unary, coupling = torch.add(evidence, potentials.field, alpha=2), potentials.coupling

    def sweep(support: Tensor, around: Tensor | None = None) -> Tensor:
        if coupling.shape[-3] > 1:
            pull = neighbour_sum(support - 0.5, coupling, depth=potentials.depth)
            return torch.add(unary, pull, alpha=4).sigmoid_()
        around = _centred_sum(support, potentials.depth) if around is None else around
        return torch.addcmul(unary, around, coupling, value=4).sigmoid_()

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
