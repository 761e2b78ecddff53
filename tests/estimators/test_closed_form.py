from dataclasses import replace

import torch
from torch.testing import assert_close

from amrf_torch.bases import Basis
from amrf_torch.estimators.closed_form import ClosedForm
from amrf_torch.estimators.closed_form.repairs import Repairs
from amrf_torch.linear.sensing import Sensing
from amrf_torch.mrf import Potentials


def algorithm_1(y, A, field, steps):
    """As printed, for independent nodes, where the MAP support is a comparison."""
    (M, N), eye = A.shape, torch.eye(len(A))
    nu, sigma, x = A.new_ones(N), 1.0, A.new_zeros(N)
    for _ in range(steps):
        cost = x**2 * (1 + sigma / nu) / (2 * sigma) - (y @ A) * x / sigma
        on = cost + nu.log() / 2 + (sigma / nu + (A.T @ A).diag()).log() / 2 < 2 * field
        nu = x**2 + (nu.diag().inverse() + (A * on).T @ (A * on) / sigma).inverse().diag()
        As = A[:, on]
        eta = (sigma * eye + As @ nu[on].diag() @ As.T).inverse().diag()
        sigma = ((y - As @ x[on]) ** 2 / eta).sqrt().sum() / M
        x = A.new_zeros(N)
        x[on] = (sigma * nu[on].diag().inverse() + As.T @ As).inverse() @ As.T @ y
    return x, on, sigma


def test_without_repairs_a_stage_is_algorithm_1():
    generator = torch.Generator().manual_seed(0)
    A, y, field = (
        torch.randn(size, generator=generator, dtype=torch.float64) for size in ((12, 30), 12, 30)
    )
    A, basis, estimator = A / 12**0.5, Basis((30,)), ClosedForm(Repairs(), 4, 4)
    state = estimator.start(y[None], estimator.prepare(Sensing(A), basis, y), basis)
    mrf = Potentials(field.reshape(1, 1, 1, 1, 30), A.new_zeros(1, 1, 1, 1, 1))
    state = estimator(replace(state, potentials=mrf))

    x, on, sigma = algorithm_1(y, A, field, 4)
    assert 0 < on.sum() < 30
    assert torch.equal(state.support.flatten() > 0, on)
    assert_close(state.signal[0], x)
    assert_close(state.noise[0], sigma)
