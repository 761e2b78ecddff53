"""Each equation against the paper's own form, with dense inverses in double precision."""

from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from amrf_torch.estimators.closed_form import equations
from amrf_torch.linear.marginal import Marginal, cholesky

# More rows than one strip of the triangular products holds.
M, N = 70, 90


@pytest.fixture(params=[False, True], ids=["all columns", "skip zeros"])
def p(request):
    generator = torch.Generator().manual_seed(0)
    D, y, x, draw, mask = (
        torch.randn(size, generator=generator, dtype=torch.float64) for size in ((M, N), M, N, N, N)
    )
    D, nu, on, noise = D / M**0.5, draw.exp(), mask > 0, torch.tensor([0.3], dtype=torch.float64)
    marginal = Marginal(D[None], (on * nu)[None], noise, skip_zeros=request.param)
    C = noise * torch.eye(M) + D[:, on] @ nu[on].diag() @ D[:, on].T
    posterior = marginal.posterior(y[None])
    return SimpleNamespace(**locals())


def cost(p, prior, noise):
    """Eq. (8) without the MRF."""
    C = noise * torch.eye(M) + p.D @ prior.diag() @ p.D.T
    return (p.y @ C.inverse() @ p.y + C.logdet()) / 2


def test_signal_update(p):
    Ds, expected = p.D[:, p.on], torch.zeros_like(p.x)
    expected[p.on] = (p.noise * p.nu[p.on].diag().inverse() + Ds.T @ Ds).inverse() @ Ds.T @ p.y
    assert_close(equations.posterior_mean(p.posterior)[0], expected)
    assert_close(p.marginal.mean(p.y[None])[0], expected)
    assert_close(p.posterior.residual[0], p.y - p.D @ expected)


def test_variance_update(p):
    DV = p.D * p.on
    alpha = (p.nu.diag().inverse() + DV.T @ DV / p.noise).inverse().diag()
    assert_close(equations.signal_variance(p.x, p.nu, p.posterior)[0], p.x**2 + alpha)


def test_noise_update(p):
    d = p.y - p.D[:, p.on] @ p.x[p.on]
    expected = (d**2 / p.C.inverse().diag()).sqrt().sum() / M
    assert_close(equations.noise_variance(d[None], p.marginal.precision())[0], expected)


def test_support_cost(p):
    X, Sigma = p.x.diag(), p.nu.diag()
    r = (X.T @ (torch.eye(N) + p.noise * Sigma.inverse()) @ X).diag()
    q = (p.noise * Sigma.inverse() + (p.D.T @ p.D).diag().diag()).diag().log() / 2
    expected = r / (2 * p.noise) - p.y @ p.D @ X / p.noise + Sigma.diag().log() / 2 + q
    found = equations.support_cost(p.x, p.D.T @ p.y, p.D.square().sum(0), p.nu, p.noise)
    assert_close(found, expected)


@pytest.mark.parametrize("off_share", [0.0, 0.2])
def test_evidence_is_the_difference_of_two_marginal_likelihoods(p, off_share):
    prior = p.nu * p.mask.clamp(0, 1)  # off, soft and on
    posterior = Marginal(p.D[None], prior[None], p.noise).posterior(p.y[None])
    found = equations.support_evidence(p.nu, off_share * p.nu, posterior)[0]
    for i in range(12):
        on, off = prior.clone(), prior.clone()
        on[i], off[i] = p.nu[i], off_share * p.nu[i]
        assert_close(found[i], cost(p, off, p.noise) - cost(p, on, p.noise))


def test_pooled_noise_update_settles_at_the_maximum_likelihood(p):
    noise, prior = p.noise, p.on * p.nu
    for _ in range(60):
        posterior = Marginal(p.D[None], prior[None], noise).posterior(p.y[None])
        noise = equations.pooled_noise_variance(posterior.residual, posterior.precision)
    assert cost(p, prior, noise) < min(cost(p, prior, 0.99 * noise), cost(p, prior, 1.01 * noise))


def test_inverse_and_determinant(p):
    assert_close(p.marginal.inverse()[0], p.C.inverse())
    assert_close(p.marginal.log_determinant()[0], p.C.logdet())


def test_jitter_reaches_only_the_sample_that_fails():
    matrices = torch.stack([torch.ones(4, 4), torch.eye(4) + 1])
    factor = cholesky(matrices)
    assert (factor[0].diag() > 0).all()
    assert_close(factor[0] @ factor[0].T, matrices[0])
    assert torch.equal(factor[1], torch.linalg.cholesky(matrices[1]))
