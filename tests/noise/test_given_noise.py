"""`noise=` and `offset=`, against whitening by NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.operators import AlongAxis, MultiCoilFourier, Radon, SubsampledDCT
from tests.helpers import bumps, error_db, generator, photos, randn, spikes

X, A = spikes(3, 96, 5), randn(48, 96, seed=5)
DEVIATIONS = torch.logspace(-2, 0.3, 48)
COLOUR = torch.tensor(scipy.linalg.toeplitz(0.97 ** np.arange(48), np.zeros(48))).float() / 8
COLOUR = COLOUR * DEVIATIONS[:, None].sqrt()
NOISE = randn(3, 48, seed=6)


def ep(shape=(96,), **options):
    return AdaptiveMRF(shape, method="ep", **options)


@pytest.mark.parametrize("factor", [DEVIATIONS.diag(), COLOUR], ids=["rows", "covariance"])
def test_known_noise_is_whitened(factor):
    y, covariance = X @ A.T + NOISE @ factor.T, factor @ factor.T
    noise = covariance if factor is COLOUR else DEVIATIONS**2
    found = ep().solve(y, A, noise=noise.numpy())
    inverse = torch.tensor(np.linalg.inv(factor.double().numpy())).float()
    expected = ep()(y @ inverse.T, inverse @ A, noise=1.0)
    assert error_db(found.signal, expected) < -50
    assert error_db(found.signal, X) < error_db(ep().solve(y, A, noise="white").signal, X) - 6
    assert ((found.noise_variance / covariance.diag().mean()).log().abs() < 0.7).all()
    assert found.reliable.all() and not found.outliers.any()


def test_each_sample_may_have_its_own_variances():
    deviations = torch.stack([DEVIATIONS, DEVIATIONS.flip(0), DEVIATIONS.roll(9)])
    y = X @ A.T + NOISE * deviations
    singles = [ep()(own, A, noise=sd**2) for own, sd in zip(y, deviations, strict=True)]
    torch.testing.assert_close(ep()(y, A, noise=deviations**2), torch.stack(singles))


@pytest.mark.parametrize("method", ["ep", "splitting", "levels"])
def test_no_estimator_takes_the_noise_for_less_than_it_is_said_to_be(method):
    variances = torch.tensor([[0.01], [0.02], [0.04]])
    found = AdaptiveMRF((96,), method=method).solve(X @ A.T + 0.01 * NOISE, A, noise=variances)
    assert (found.noise_variance > 0.9 * variances[:, 0]).all()


def test_a_mask_leaves_the_covariance_of_the_other_rows():
    y, kept = X @ A.T + NOISE @ COLOUR.T, torch.arange(48) % 7 > 0
    covariance = COLOUR @ COLOUR.T
    expected = ep()(y[:, kept], A[kept], noise=covariance[kept][:, kept])
    torch.testing.assert_close(ep()(y, A, noise=covariance, mask=kept), expected)
    garbled = torch.where(kept, DEVIATIONS**2, torch.nan)
    assert ep().solve(y, A, noise=garbled, mask=kept).outliers.shape == y.shape


def test_a_covariance_among_coils_is_that_of_all_rows():
    x = photos(1, size=16)[0][0]
    mask = torch.rand(16, 16, generator=generator()) < 0.3
    mask[0, 0] = True
    coils = MultiCoilFourier(1 + randn(3, 1, 16, dtype=torch.complex64).repeat(1, 16, 1), mask)
    factor = randn(3, 1, dtype=torch.complex64, seed=1) / 5 * torch.ones(3) + torch.eye(3) / 100
    y = coils(x) + (factor @ randn(3, int(mask.sum()), dtype=torch.complex64, seed=2)).flatten()
    model, small = AdaptiveMRF((16, 16), "local-dct"), factor @ factor.mH
    found = model(y, coils, noise=small)
    assert error_db(found, model(y, coils, noise=small.kron(torch.eye(int(mask.sum()))))) < -40
    assert error_db(found, x) < error_db(model.solve(y, coils, noise="white").signal, x) - 3
    with pytest.raises(ValueError, match="whole ones, or the same entries of each"):
        model(y, coils, noise=small, mask=torch.arange(len(y)) > 0)


@pytest.mark.parametrize("operator", [A, SubsampledDCT((96,), 48)], ids=["matrix", "operator"])
def test_snapshots_share_a_covariance(operator):
    x = bumps(1, 96) * randn(4, 1)
    matrix = operator if operator is A else operator(torch.eye(96)).T
    y = x @ matrix.T + randn(4, 48, seed=3) @ COLOUR.T / 30
    model, inverse = AdaptiveMRF((4, 96), method="levels", joint=True), 30 * COLOUR.inverse()
    found = model.solve(y, operator, noise=COLOUR @ COLOUR.T / 900)
    expected = model.solve(y @ inverse.T, inverse @ matrix, noise=1.0)
    assert error_db(found.signal, x) < error_db(expected.signal, x) + 1
    assert found.outliers.shape == y.shape


def test_variances_may_have_the_shape_of_a_sinogram():
    x, radon = photos(1, size=16)[0][0], Radon((16, 16), 12)
    deviations = torch.logspace(-2, 0, 12)[:, None]
    y = radon(x).view(radon.output_shape) + deviations * randn(*radon.output_shape)
    model = AdaptiveMRF((16, 16), "local-dct")
    flat = deviations.expand_as(y).flatten() ** 2
    torch.testing.assert_close(model(y, radon, noise=deviations**2), model(y, radon, noise=flat))


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (torch.ones(47), r"noise has shape \(47,\).*\(3, 48\), or a covariance \(48, 48\)"),
        (torch.eye(24), r"noise has shape \(24, 24\)"),
        (torch.ones(48, 48), "not positive definite"),
        (torch.eye(48) - 0.1, "not positive definite"),
        (COLOUR, "not symmetric"),
        (torch.eye(48) * (1 + 0j), "complex covariance, but y is real"),
        (torch.ones(48) * 1j, "complex variances"),
        (torch.eye(48) * torch.nan, "noise holds .* NaN"),
        (torch.arange(48) - 1.0, "2 variance.* not positive"),
        (0, "not positive"),
        (float("inf"), "not positive and finite"),
        ("gauss", "noise is 'gauss'"),
        ([1.0] * 48, "noise must be a tensor"),
    ],
)
def test_a_wrong_noise_is_refused_by_name(noise, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ep()(X @ A.T, A, noise=noise)


def test_complex_measurements_are_no_counts():
    with pytest.raises(ValueError, match="for counts, but y is complex"):
        ep()(X @ A.T + 0j, A + 0j, noise="poisson")


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("noise", [None, DEVIATIONS**2 / 1e4], ids=["white", "rows"])
def test_an_offset_is_found_with_the_signal(dtype, noise):
    matrix, offsets = randn(48, 96, seed=5, dtype=dtype), 5 * randn(3, dtype=dtype)
    y = X.to(dtype) @ matrix.T + offsets[:, None] + NOISE * DEVIATIONS / 100
    found = AdaptiveMRF((96,)).solve(y, matrix, offset=True, noise=noise)
    assert error_db(found.signal, X) < -45 and found.reliable.all()
    torch.testing.assert_close(found.offset, offsets, atol=0.01 if noise is None else 1e-3, rtol=0)
    assert not ep().solve(y, matrix).offset.any()


def test_an_offset_keeps_one_matrix_on_every_line():
    x = bumps(1, 96) * randn(4, 1)
    y = x @ A.T + 3 + 0.01 * randn(4, 48)
    found = AdaptiveMRF((4, 96), method="levels").solve(y, AlongAxis(A, (4, 96)), offset=True)
    assert error_db(found.signal, x) < -20 and abs(found.offset - 3) < 0.02


def test_an_offset_that_a_picture_could_hold_is_not_reliable():
    x = photos(1, size=16)[0][0]
    found = AdaptiveMRF((16, 16), "local-dct").solve(x.flatten() + 1, torch.eye(256), offset=True)
    assert not found.reliable


@pytest.mark.parametrize("noise", [DEVIATIONS**2, COLOUR @ COLOUR.T, 0.1, "poisson"])
def test_a_prepared_model_keeps_its_noise(noise):
    model, y = ep(tolerance=0, stages=3), X @ A.T + 1 + NOISE * DEVIATIONS
    expected = model.solve(y, A, noise=noise, offset=True)
    found = model.prepare(y[:1], A, noise=noise, offset=True).solve(y)
    torch.testing.assert_close((found.signal, found.offset), (expected.signal, expected.offset))


def test_prepare_refuses_a_noise_for_each_sample():
    with pytest.raises(ValueError, match="one noise= for all samples"):
        ep().prepare(X @ A.T, A, noise=torch.ones(3, 1))


def test_a_fixed_model_with_known_noise_is_one_graph():
    model = UnrolledAdaptiveMRF((96,), stages=1, steps=1).eval()
    y = X @ A.T + NOISE * DEVIATIONS

    def call(y, variances):
        return model(y, A, noise=variances, offset=True)

    traced = torch.compile(call, backend="eager", fullgraph=True)
    with torch.no_grad():
        for variances in (DEVIATIONS**2, DEVIATIONS):
            torch.testing.assert_close(traced(y, variances), call(y, variances), atol=1e-3, rtol=0)


def test_an_operator_is_whitened_outside_a_graph_and_counts_can_be_mapped():
    model, operator = ep(tolerance=0, stages=1, steps=1), SubsampledDCT((96,), 48)
    y, adaptive = operator(X), ep(stages=1, steps=1)
    compiled = torch.compile(lambda y: model(y, operator, noise=DEVIATIONS), backend="eager")
    torch.testing.assert_close(compiled(y), model(y, operator, noise=DEVIATIONS))
    mapped = torch.func.vmap(lambda y: adaptive(y, A, noise="poisson"))
    torch.testing.assert_close(mapped(y), adaptive(y, A, noise="poisson"))
    with pytest.raises(RuntimeError, match="mapped over noise="):
        torch.func.vmap(lambda y, noise: adaptive(y, A, noise=noise))(y, y.abs())


def test_gradients_reach_the_variances():
    model, y = ep(tolerance=0, stages=1, steps=2), (X @ A.T + NOISE * DEVIATIONS).double()[:1]
    variances = (DEVIATIONS.double() ** 2).requires_grad_()

    def call(variances):
        return model.solve(y, A.double(), noise=variances, offset=True).signal

    assert torch.autograd.gradcheck(call, variances, eps=1e-9, atol=1e-3, fast_mode=True)
