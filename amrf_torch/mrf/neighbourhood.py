"""The nodes that touch a node: 2 on a chain, 8 on a grid and 26 in a volume.

Values on nodes are `(..., 1, height, width)`. A chain has one row, and a volume stacks its `depth`
planes along the rows. Values on edges are `(..., D, height, width)`: entry `d` at node `i` belongs
to the edge from `i` to `i + offsets(grid)[d]`, and entry `D - 1 - d` there is the same edge.
"""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from amrf_torch._tensors import add_product
from amrf_torch._tracing import constant

_CHAIN = ((0, -1), (0, 1))
_GRID = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))
_VOLUME = tuple(step for step in product((-1, 0, 1), repeat=3) if any(step))


def offsets(grid: Sequence[int], depth: int = 1) -> tuple[tuple[int, ...], ...]:
    """Return the steps to the neighbours on a grid `(..., height, width)`, in row-major order.

    A step is (row, column), or in a volume (plane, row, column).
    """
    if depth > 1:
        return _VOLUME
    return _CHAIN if grid[-2] == 1 else _GRID


def _shifted(nodes: Tensor, depth: int) -> list[Tensor]:
    grid = nodes if depth == 1 else nodes.unflatten(-2, (depth, -1))
    steps = offsets(nodes.shape, depth)
    sizes = grid.shape[-len(steps[0]) :]
    padded = pad(grid, (1, 1) * len(sizes))
    windows: list[tuple] = [
        (..., *(slice(1 + k, 1 + k + n) for k, n in zip(step, sizes, strict=True)))
        for step in steps
    ]
    return [padded[window].reshape(nodes.shape) for window in windows]


def neighbour_values(nodes: Tensor, *, depth: int = 1) -> Tensor:
    """Return each neighbour's value on the edge that leads to it, and 0 beyond the border."""
    return torch.cat(_shifted(nodes, depth), dim=-3)


def neighbour_sum(nodes: Tensor, weights: Tensor | None = None, *, depth: int = 1) -> Tensor:
    """Return Σⱼ wᵢⱼ vⱼ over each node's neighbours, with no stacked copies.

    `weights` lie on edges, or have size 1 in that dimension where all edges share them.
    """
    if weights is not None and weights.shape[-3] > 1:
        terms = zip(_shifted(nodes, depth), weights.split(1, dim=-3), strict=True)
        total = torch.mul(*next(terms))
        for values, weight in terms:
            total = add_product(total, values, weight)
        return total
    total = _plane_sum(nodes) if depth == 1 else _volume_sum(nodes, depth)
    return total if weights is None else total * weights


def _plane_sum(nodes: Tensor) -> Tensor:
    """Sum along the flat plane, in which the node below is `width` places on.

    Zeros are joined on, since a compiler would turn `pad` into a test at every read.
    """
    height, width = nodes.shape[-2:]
    zeros, has_left, has_right = _borders(height, width, nodes)
    zeros = zeros.expand(*nodes.shape[:-2], -1)
    line = torch.cat([zeros, nodes.flatten(-2), zeros], -1)
    if height == 1:
        return (line[..., :-2] + line[..., 2:]).view_as(nodes)
    vertical = line[..., : -2 * width] + line[..., 2 * width :]
    columns = vertical + line[..., width:-width]
    total = vertical[..., 1:-1].addcmul(columns[..., :-2], has_left)
    return total.addcmul(columns[..., 2:], has_right).view_as(nodes)


@constant
def _borders(height: int, width: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Return zeros as far as a neighbour can be, and which flat nodes have one on either side."""
    zeros = torch.zeros(1 if height == 1 else width + 1, dtype=dtype, device=device)
    edge, inner = zeros.new_zeros(height, 1), zeros.new_ones(height, width - 1)
    return [zeros, torch.cat([edge, inner], 1).flatten(), torch.cat([inner, edge], 1).flatten()]


def _volume_sum(nodes: Tensor, depth: int) -> Tensor:
    planes = nodes.unflatten(-2, (depth, -1))
    within = _plane_sum(planes)
    squares = pad(within + planes, (0, 0, 0, 0, 1, 1))
    return (within + squares[..., :-2, :, :] + squares[..., 2:, :, :]).flatten(-3, -2)


def neighbour_mean(nodes: Tensor, *, depth: int = 1) -> Tensor:
    """Return the mean over the neighbours that each node has."""
    height, width = nodes.shape[-2:]
    return neighbour_sum(nodes, depth=depth).div_(_degrees(height, width, depth, nodes))


@constant
def _degrees(
    height: int, width: int, depth: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    ones = torch.ones(height, width, dtype=dtype, device=device)
    return neighbour_sum(ones, depth=depth).clamp_min(1)
