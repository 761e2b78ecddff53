"""The search against enumeration and dense formulas, and under every kind of input."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from scipy.special import betaln

from amrf_torch import AdaptiveMRF
from amrf_torch.bases import Basis
from amrf_torch.estimators.search import evidence
from amrf_torch.estimators.search.columns import Columns
from amrf_torch.estimators.search.moves import Rules, score_moves
from amrf_torch.estimators.search.pool import gather_pool
from amrf_torch.linear.sensing import Sensing
from amrf_torch.mrf import Potentials
from amrf_torch.operators import FunctionOperator
from tests.helpers import error_db, randn, spikes

DOUBLE = torch.float64
RIDGES = 2.0 ** (-np.arange(60) / 2)


def search(shape, basis=None, **options):
    return AdaptiveMRF(shape, basis, "search", **options)


def likelihood(columns, y, ridge):
    """log p(y | S, λ) from the M × M covariance."""
    covariance = np.eye(len(y)) + columns @ columns.T / ridge
    quadratic = y @ np.linalg.solve(covariance, y) / (y @ y)
    return -(np.linalg.slogdet(covariance)[1] + len(y) * np.log(quadratic)) / 2


def blur(size, width):
    steps = torch.arange(size, dtype=DOUBLE)
    return torch.exp(-(((steps[:, None] - steps) / width) ** 2) / 2)


@pytest.mark.parametrize(("shape", "rows"), [((9,), 14), ((2, 3, 3), 60)])
def test_each_move_changes_the_score_as_the_dense_formula_says(shape, rows):
    basis, A, y = Basis(shape), randn(rows, math.prod(shape), dtype=DOUBLE), randn(rows, seed=1)
    y, support = (y.double() / y.double().norm())[None], {1, 4, 5}
    on = torch.tensor([[node in support for node in range(9)]])
    mrf = Potentials(torch.full((1, 1, 1, 1, 1), -0.75), torch.full((1, 1, 1, 1, 1), 0.25))
    pool = gather_pool(Columns.of(Sensing(A), basis, y), y, y, on, mrf)
    moves = score_moves(pool, on, Rules(rows, 9, 6, 0, 0.0))
    columns = A.view(rows, -1, 9).numpy()
    columns = columns / np.sqrt((columns**2).sum(0).mean(0))
    places = np.array([divmod(node, shape[-1]) for node in range(9)])
    edges = np.abs(places[:, None] - places).max(2) == 1

    def score(nodes):
        spins = np.where(np.isin(np.arange(9), list(nodes)), 1, -1)
        chosen = columns[..., list(nodes)].reshape(rows, -1)
        energy = -0.75 * spins.sum() + 0.25 * spins @ edges @ spins / 2
        return likelihood(chosen, y[0].numpy(), float(moves.fit.ridge)) + energy

    for slot, i in enumerate(sorted(support)):
        assert moves.drop[0, slot] == pytest.approx(score(support - {i}) - score(support))
        for j in set(range(9)) - support:
            assert moves.add[0, j] == pytest.approx(score(support | {j}) - score(support))
            swapped = support - {i} | {j}
            assert moves.swap[0, slot, j] == pytest.approx(score(swapped) - score(support))


@pytest.mark.parametrize("neighbours", [0, 2])
def test_the_prior_sums_to_at_most_one(neighbours):
    on = torch.tensor(list(itertools.product((0.0, 1.0), repeat=10)), dtype=DOUBLE)
    attached = (on[:, 1:] * on[:, :-1]).sum(1)
    total = evidence.log_prior(on.sum(1), attached, 10, neighbours).exp().sum()
    assert (0.5 if neighbours else 1 - 1e-9) < total < 1 + 1e-9


def test_it_finds_the_best_of_all_supports_and_their_posterior():
    A = blur(8, 1.2)[1:] * torch.linspace(1, 3, 8)
    y = spikes(3, 8, 2, seed=4, dtype=DOUBLE) @ A.T + 0.02 * randn(3, 7, seed=2)
    result, norms = search((8,), coupling=False, stages=1).solve(y, A), A.norm(dim=0).numpy()
    supports = [list(s) for k in range(1, 5) for s in itertools.combinations(range(8), k)]
    for sample, data in enumerate(y.numpy()):
        candidates = []
        for nodes in supports:
            left, singular, _ = np.linalg.svd(A.numpy()[:, nodes] / norms[nodes])
            spread = 1 + np.pad(singular**2, (0, 7 - len(nodes))) / RIDGES[:, None]
            misfit = ((data @ left) ** 2 / spread).sum(1)
            scores = -(np.log(spread).sum(1) + 7 * np.log(misfit)) / 2
            best, prior = scores.argmax(), betaln(len(nodes) + 1, 9 - len(nodes))
            candidates.append((scores[best] + prior, nodes, RIDGES[best], misfit[best] / 7))
        _, nodes, ridge, noise = max(candidates)
        columns = A.numpy()[:, nodes]
        covariance = np.linalg.inv(columns.T @ columns + ridge * np.diag(norms[nodes] ** 2))
        assert result.signal[sample].nonzero().flatten().tolist() == nodes
        np.testing.assert_allclose(result.signal[sample, nodes], covariance @ columns.T @ data)
        assert float(result.noise_variance[sample]) == pytest.approx(noise)
        assert (
            result.variance[sample, nodes].numpy() >= 0.999 * noise * covariance.diagonal()
        ).all()


def test_twin_columns_share_the_support_and_the_doubt():
    A = randn(20, 30)
    A[:, 17] = A[:, 3]
    result = search((30,)).solve(A[:, 3] + 0.01 * randn(20, seed=1), A)
    assert result.support[[3, 17]].tolist() == pytest.approx([0.5, 0.5], abs=0.05)
    assert not result.reliable


@pytest.mark.parametrize("basis", [None, "db2"])
@pytest.mark.parametrize(
    ("shape", "dtype", "limit"),
    [
        ((64,), torch.float32, -120),
        ((8, 8), DOUBLE, -220),
        ((3, 8, 8), DOUBLE, -220),
        ((64,), torch.complex64, -120),
    ],
)
def test_noiseless_problems_are_exact(basis, shape, dtype, limit):
    model, size = search(shape, basis, complex_signal=dtype.is_complex), math.prod(shape)
    on = (spikes(2, 64, 3) != 0).repeat(1, size // 64)
    x = model.basis.synthesise((on * randn(2, size, dtype=dtype)).view(2, *shape))
    A = randn(2, size // 3, size, seed=3, dtype=dtype)
    result = model.solve((A @ x.reshape(2, -1, 1))[..., 0], A)
    assert error_db(result.signal, x) < limit
    assert torch.equal(result.support.flatten(1) > 0.5, on)
    assert (result.converged & result.reliable).all()


def test_an_operator_that_is_never_formed_gives_the_same(monkeypatch):
    A, x = blur(700, 2.0).float()[::2], spikes(2, 700, 4)
    y = x @ A.T + 0.003 * randn(2, 350, seed=5)
    formed = search((700,))(y, A)
    monkeypatch.setattr("amrf_torch.estimators.search.columns.FORMED", 0)
    free = search((700,))(y, FunctionOperator(lambda v: v @ A.T, lambda v: v @ A, (700,), 350))
    assert error_db(formed, x) < -35
    assert error_db(free, formed) < -80


@pytest.mark.parametrize(("rows", "active"), [(8, 2), (14, 10), (7, 10)])
def test_gradients_reach_y_and_A(rows, active):
    A, x = randn(rows, 10, dtype=DOUBLE), spikes(2, 10, active, dtype=DOUBLE)
    x = x.sign() if active == 10 else x
    y, model = x @ A.T + 0.01 * randn(2, rows, seed=7), search((10,), stages=2)
    assert model(y, A).count_nonzero(1).max() == active
    assert torch.autograd.gradcheck(model, (y.requires_grad_(), A.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("low", [0.0, 0.5])
def test_bounds_give_bounded_least_squares_on_the_support(low):
    A, x = blur(40, 1.5), torch.zeros(40, dtype=DOUBLE)
    x[[10, 13, 30]] = torch.tensor([1.2, 0.6, 0.4], dtype=DOUBLE)
    y = A @ x + 1e-3 * randn(40)
    expected = lsq_linear(A[:, [10, 13, 30]], y, (0, 1), "bvls").x
    found = search((40,))(y + low * A.sum(1), A, bounds=(low, low + 1), noise="white") - low
    np.testing.assert_allclose(found[[10, 13, 30]], expected, atol=1e-4)
    assert found.abs().sum() == pytest.approx(expected.sum(), abs=1e-3)


def test_no_value_takes_a_sign_that_the_bounds_forbid():
    A = blur(30, 1.0)
    y = A[:, 8] - 0.2 * A[:, 20] + 1e-3 * randn(30)
    assert search((30,))(y, A).nonzero().flatten().tolist() == [8, 20]
    assert search((30,)).solve(y, A, bounds=(0, None)).support[20] == 0


def test_the_coupling_finds_a_run_that_independent_nodes_miss():
    A, x = randn(36, 300, seed=3, dtype=DOUBLE), torch.zeros(300, dtype=DOUBLE)
    x[50:64] = randn(14, seed=4)
    errors = [error_db(search((300,), coupling=c).solve(A @ x, A).signal, x) for c in (True, False)]
    assert errors[0] < -100
    assert errors[1] > -20


def test_measurements_of_another_matrix_are_not_trusted():
    result = search((300,)).solve(randn(6, 30, seed=1), randn(30, 300))
    assert not result.reliable.any()


def test_meta_tensors_are_not_read():
    result = search((4, 4), stages=2).solve(torch.ones(3, 9).to("meta"), randn(9, 16).to("meta"))
    assert result.signal.is_meta


def test_values_of_one_size_are_doubted_where_short_columns_could_hide_more():
    A = randn(40, 80) * torch.logspace(0, -3, 80)
    x = torch.zeros(80).index_fill(0, torch.tensor([0, 10, 20, 30, 70]), 1)
    result = search((80,)).solve(A @ x + 0.02 * randn(40, seed=1), A)
    assert result.signal.nonzero().flatten().tolist() == [0, 10, 20, 30]
    assert 0.3 < result.variance.sum() / (result.signal - x).square().sum() < 5
