"""Eq. (12) by pseudo-likelihood, with a field for each node and a coupling for each edge."""

import torch
from torch import Tensor

from amrf_torch.mrf.graph import full_graph
from amrf_torch.mrf.neighbourhood import neighbour_values, offsets
from amrf_torch.mrf.potentials import Potentials


def fit_free(spins: Tensor, graph: Tensor, *, steps: int, ridge: float = 0.0) -> Potentials:
    """Maximise the mean over examples of Σᵢ log p(bᵢ | neighbours), less ½·ridge·‖h, J‖².

    The method is Nesterov's accelerated gradient ascent, from zero.

    Args:
        spins: ±1, `(batch, examples, 1, height, width)`. Each of the batch gets its own MRF.
        graph: 1 on the edges to fit and 0 on the rest, `(batch, 1, D, height, width)`.
    """
    degree = len(offsets(spins.shape))
    patterns, frequency, mean_spin = _tabulate(spins)
    mask = torch.cat([torch.ones_like(graph[:, :, :1]), graph * full_graph(spins)], 2)
    # A node's curvature is at most its number of parameters, and an edge has two nodes.
    rate = 1 / (2 * (degree + 1) + ridge)
    weights = ahead = torch.zeros_like(mask)
    for step in range(steps):
        predicted = torch.tanh(patterns @ ahead.flatten(-2))
        score = (patterns.T @ (mean_spin - frequency * predicted)).reshape(mask.shape)
        field, edges = score.split([1, degree], 2)
        score = torch.cat([field, edges + _from_other_end(edges)], 2) * mask
        previous, weights = weights, ahead + rate * (score - ridge * ahead)
        ahead = weights + step / (step + 3) * (weights - previous)
    return Potentials(weights[:, :, :1], weights[:, :, 1:], graph)


def _tabulate(spins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Count the 2ᴰ patterns of each node's neighbours, so that a step need not read the examples.

    Returns:
        the patterns, each led by a 1 for the field, `(2ᴰ, 1 + D)`; how often each occurs,
        `(batch, 1, 2ᴰ, nodes)`; and that frequency times the node's mean spin under the pattern.
    """
    batch, examples = spins.shape[:2]
    bits = 2 ** torch.arange(len(offsets(spins.shape)), device=spins.device)
    codes = torch.arange(2 ** len(bits), device=spins.device)
    signs = 2 * (codes[:, None] & bits > 0).to(spins.dtype) - 1
    around = neighbour_values((spins > 0).to(torch.uint8))
    seen = (
        (around * bits.to(torch.uint8)[:, None, None]).sum(2, dtype=torch.uint8).flatten(2).long()
    )
    table, own = spins.new_zeros(batch, len(codes), seen.shape[2]), spins.flatten(2)
    return (
        torch.cat([torch.ones_like(signs[:, :1]), signs], 1),
        table.scatter_add(1, seen, torch.ones_like(own))[:, None] / examples,
        table.scatter_add(1, seen, own)[:, None] / examples,
    )


def _from_other_end(edges: Tensor) -> Tensor:
    """Return, for each edge of a node, the value that the neighbour holds for the same edge."""
    moved = neighbour_values(edges.flip(-3).unsqueeze(-3))
    return moved.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)
