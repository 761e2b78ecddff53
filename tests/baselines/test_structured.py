"""The baselines that work one sample at a time, against their definitions."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, sparse, stats

from amrf_torch.baselines import build_baseline, gcosamp, rlphcs, struct_omp, variational
from amrf_torch.baselines.per_sample import adjacency
from amrf_torch.bases import Basis
from tests.helpers import error_db, randn

needs_forests = pytest.mark.skipif(bool(gcosamp.obstacle()), reason=str(gcosamp.obstacle()))
GRID = Basis((8, 8))
RNG = np.random.default_rng(0)
D, Y, SUPPORT = RNG.normal(size=(40, 64)) / 8, RNG.normal(size=40), RNG.random(64)


@pytest.mark.parametrize(
    "name",
    [
        "rlphcs",
        "struct-omp",
        pytest.param("gcosamp", marks=needs_forests),
        "mbcs-lbp",
        "pairwise-mrf",
    ],
)
def test_two_clusters_are_recovered_to_30_db(name):
    x, A = torch.zeros(256), randn(110, 256)
    x[40:50], x[170:178] = randn(18, seed=1).split([10, 8])
    y = A @ x + 0.01 * randn(110, seed=2)
    assert error_db(build_baseline(name, (256,))(y, A), x) < -30


def test_rlphcs_equals_its_updates_in_the_space_of_the_coefficients(monkeypatch):
    monkeypatch.setattr(rlphcs, "PASSES", 4)
    y, prior, rate, noise = rlphcs.UNIT * Y, np.ones(64), np.ones(64), np.ones(40)
    for _ in range(4):
        covariance = np.linalg.inv(D.T / noise @ D + np.diag(1 / prior))
        x = covariance @ D.T @ (y / noise)
        precision = np.linalg.inv(np.diag(noise) + D * prior @ D.T).diagonal()
        moments = x**2 + covariance.diagonal()
        prior = np.array([np.roots([k, 1, -s]).max() for k, s in zip(rate, moments, strict=True)])
        noise, rate = np.sqrt(((D @ x - y) ** 2 + 1e-8) / precision), 2 / prior
    np.testing.assert_allclose(rlphcs.UNIT * rlphcs.RLPHCS().fit(D, Y, GRID).coefficients, x)


def test_struct_omp_counts_regions_as_scipy_labels_them():
    matrix = np.linalg.qr(randn(400, 400, dtype=torch.float64).numpy())[0][:300]
    neighbours, counts = adjacency(Basis((20, 20)), corners=False), []
    y = 1e-3 * randn(300).numpy() + matrix[:, [42, 50, 300]].sum(1) + matrix[:, 42:51].sum(1) / 5
    for point in struct_omp.pursue(matrix, y, neighbours, 45):
        counts.append(regions := ndimage.label(point.support.reshape(20, 20))[1])
        cost = point.support.sum() + struct_omp.REGION_COST * regions * np.log2(400)
        assert point.cost == pytest.approx(cost)
        assert point.error == pytest.approx(
            np.linalg.lstsq(matrix[:, point.support], y, None)[1][0]
        )
    assert min(np.diff(counts)) < 0  # regions were joined


@needs_forests
def test_the_projection_prefers_a_connected_group_to_larger_lone_values():
    values = np.zeros((8, 8))
    values[1:3, 1:4], values[7, 0], values[6, 7] = 1, 1.2, -1.2
    edges = np.column_stack(sparse.triu(adjacency(GRID, corners=False)).nonzero())
    assert sorted(gcosamp.project(values.ravel(), edges, 6, 1)) == [*np.flatnonzero(values == 1)]


@pytest.mark.parametrize("module", [None, SimpleNamespace(pcst_fast=lambda *_: ([0, 0], [0]))])
def test_a_missing_or_faulty_solver_of_forests_is_named(module, monkeypatch):
    monkeypatch.setitem(sys.modules, "pcst_fast", module)
    with pytest.raises(ImportError, match=r"amrf-torch\[gcosamp\]"):
        build_baseline("gcosamp", (8, 8))


def test_the_variational_updates_equal_their_dense_form():
    q, variance, noise, gram = SUPPORT, 0.5 + SUPPORT[::-1], 0.2, D.T @ D

    def pairs(q):
        return np.outer(q, q) + np.diag(q * (1 - q))

    covariance = np.linalg.inv(np.diag(1 / variance) + gram * pairs(q) / noise)
    mean = covariance @ (q * (Y @ D)) / noise
    moments = covariance + np.outer(mean, mean)

    def log_likelihood(node, value):
        z = np.where(np.arange(64) == node, value, q)
        return (Y @ D @ (z * mean) - (gram * pairs(z) * moments).sum() / 2) / noise

    found = variational.infer_weights(D, Y, q, variance, noise)
    np.testing.assert_allclose(found.mean, mean)
    np.testing.assert_allclose(found.moment, moments.diagonal())
    odds = [log_likelihood(node, 1) - log_likelihood(node, 0) for node in range(64)]
    np.testing.assert_allclose(found.evidence, odds, atol=1e-9)


def test_the_local_beta_prior_gives_the_expected_log_odds():
    on = SUPPORT.reshape(8, 8)[:3, :3].sum()
    posterior = stats.beta(variational.ON_COUNT + on, variational.OFF_COUNT + 9 - on)
    found = variational.LocalBeta().log_odds(SUPPORT, adjacency(GRID, corners=True))
    assert found[9] == pytest.approx(posterior.expect(lambda p: np.log(p / (1 - p))))


def test_the_coupling_maximises_the_pseudo_likelihood():
    spins = (SUPPORT - 0.7).reshape(8, 8)
    around = ndimage.convolve(spins, np.ones((3, 3)), mode="constant") - spins
    best = optimize.minimize_scalar(
        lambda j: (np.log(np.cosh(j * around)) - j * spins * around).sum()
    )
    assert 0 < best.x < variational.MAX_COUPLING
    found = variational.PairwiseMRF().log_odds(
        (1 + spins.ravel()) / 2, adjacency(GRID, corners=True)
    )
    np.testing.assert_allclose(found, 2 * best.x * around.ravel(), rtol=1e-5)
