import itertools

import pytest
import torch

from amrf_torch.mrf import Potentials
from amrf_torch.mrf.bands import Bands
from amrf_torch.mrf.graph import full_graph, threshold, update_graph
from amrf_torch.mrf.neighbourhood import neighbour_mean, neighbour_sum, neighbour_values, offsets

GRIDS = [(5, 7), (1, 9), (6, 1), (1, 1)]


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def neighbours(node, grid):
    nodes = itertools.product(*map(range, grid))
    return [n for n in nodes if max(abs(n[0] - node[0]), abs(n[1] - node[1])) == 1]


@pytest.mark.parametrize("grid", GRIDS)
def test_graph_equals_the_double_loop_of_algorithm_3(grid):
    spins = random(1, *grid).sign()
    edges = set()
    for i in itertools.product(*map(range, grid)):
        for j in neighbours(i, grid):
            if spins[0][j] == 1 and (j, i) not in edges:
                edges.add((i, j))
    found = {
        ((r, c), (r + offsets(grid)[d][0], c + offsets(grid)[d][1]))
        for d, r, c in update_graph(spins).nonzero().tolist()
    }
    assert found == edges | {(j, i) for i, j in edges}


@pytest.mark.parametrize("grid", GRIDS)
def test_neighbour_sums_equal_loops(grid):
    values, weights = random(1, *grid), random(len(offsets(grid)), *grid)
    plain, weighted = neighbour_sum(values), neighbour_sum(values, weights)
    mean = neighbour_mean(values)
    for i in itertools.product(*map(range, grid)):
        around = {
            offsets(grid).index((j[0] - i[0], j[1] - i[1])): values[0][j].item()
            for j in neighbours(i, grid)
        }
        assert plain[0][i] == pytest.approx(sum(around.values()))
        assert mean[0][i] == pytest.approx(sum(around.values()) / max(1, len(around)))
        assert weighted[0][i] == pytest.approx(sum(weights[d][i] * v for d, v in around.items()))


def test_threshold_compares_with_the_mean_of_each_band():
    bands = Bands(torch.tensor([[0, 0, 0, 1, 1, 1]]))
    x = torch.tensor([[[10.0, -50.0, 20.0, 0.1, 0.2, -0.9]]])
    expected = torch.tensor([[[-1.0, 1.0, -1.0, -1.0, -1.0, 1.0]]])
    assert torch.equal(threshold(x, bands), expected)
    torch.testing.assert_close(threshold(x, bands, 1e-3), expected)


@pytest.mark.parametrize("size", [8, 256])
def test_band_sums_equal_masked_sums(size):
    half = torch.arange(size) >= size // 4
    labels, values = 2 * half[:, None] + half, random(2, size, size)
    bands = Bands(labels)
    expected = torch.stack([values[:, labels == k].sum(1) for k in range(4)], 1)
    torch.testing.assert_close(bands.sum(values), expected)
    torch.testing.assert_close(bands.spread(expected), expected[:, labels])


def test_pruning_keeps_the_conditionals_at_the_spins_that_made_the_graph():
    spins = (random(1, 6, 6) - 1).sign()
    pruned = Potentials(torch.tensor(0.2), torch.full((1, 1, 1), 0.3).double()).pruned(
        update_graph(spins)
    )
    assert pruned.graph.sum() < full_graph(spins).sum()
    local = pruned.field + (pruned.coupling * neighbour_values(spins)).sum(0)
    torch.testing.assert_close(local, 0.2 + 0.3 * neighbour_sum(spins), atol=1e-6, rtol=0)


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 1, 3), (4, 3, 1)])
def test_a_volume_has_the_neighbours_of_a_cube(shape):
    depth, values = shape[0], random(*shape)
    nodes, weights = values.reshape(1, -1, shape[2]), random(26, 1, 1)
    kernel = torch.cat([weights[:13], torch.zeros(1, 1, 1), weights[13:]]).reshape(3, 3, 3)
    for given, stencil in (weights, kernel), (None, (kernel != 0).double()):
        expected = torch.nn.functional.conv3d(values[None], stencil[None, None], padding=1)
        found = neighbour_sum(nodes, given, depth=depth)
        torch.testing.assert_close(found, expected.reshape(nodes.shape))
