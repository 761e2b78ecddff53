"""Missing measurements, bounds, volumes and dictionaries."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.bases import PCABasis
from amrf_torch.data import load_images
from amrf_torch.models import atoms
from amrf_torch.operators import ScrambledHadamard, SubsampledFourier
from tests.helpers import digits, error_db, generator, no_false_alarm, randn, spikes

pytestmark = no_false_alarm
SENSING = {
    "matrix": lambda: randn(70, 128),
    "matrices": lambda: randn(3, 70, 128),
    "complex": lambda: randn(70, 128, dtype=torch.complex64),
    "hadamard": lambda: ScrambledHadamard((128,), 70),
    "fourier": lambda: SubsampledFourier((128,), 70),
}


def apply(A, x):
    return A(x) if callable(A) else (A @ x[..., None].to(A.dtype))[..., 0]


def with_gaps(y):
    mask = torch.rand(y.shape, generator=generator()) < 0.8
    mask[1] = mask[0]
    return y.masked_fill(~mask, torch.nan), mask


@pytest.mark.parametrize("sensing", SENSING)
def test_each_sample_may_miss_other_measurements(sensing):
    A, x, counts = SENSING[sensing](), spikes(3, active=5), []
    y, mask = with_gaps(apply(A, x))
    result = AdaptiveMRF((128,)).solve(y, A, mask=mask, progress=counts.append, history=True)
    assert error_db(result.signal, x) < -60
    assert result.reliable.all()
    assert sum(counts) == 3


def test_a_mask_or_a_masked_array_equals_dropping_rows():
    A, model = randn(70, 128), AdaptiveMRF((128,), method="ep")
    y, mask = with_gaps(spikes(2) @ A.T + 0.1 * randn(2, 70, seed=4))
    expected = model(y[:, mask[0]], A[mask[0]])
    assert_close(model(np.ma.masked_invalid(y.numpy()), A), expected)
    found = model(y.requires_grad_(), A, mask=mask[0].numpy())
    assert_close(found, expected)
    assert torch.equal(torch.autograd.grad(found.sum(), y)[0] != 0, mask)


def test_bounds_act_inside_the_iteration():
    images, y, A = digits(2)
    bounded = AdaptiveMRF((28, 28), "db2", bounds=(0, 1)).solve(y, A, history=True)
    clipped = AdaptiveMRF((28, 28), "db2").solve(y, A).signal.clamp(0, 1)
    assert error_db(bounded.signal, images) < error_db(clipped, images) - 1
    assert 0 <= bounded.history[0].signal.min() <= bounded.signal.max() <= 1


def test_a_calls_bounds_replace_the_models():
    A, x, model = randn(60, 128), -spikes().abs(), AdaptiveMRF((128,), bounds=(0, None))
    assert error_db(model(x @ A.T, A, bounds=(None, 0)), x) < -60
    assert model.prepare(x @ A.T, A).solve(x @ A.T).signal.min() >= 0


def test_bounds_are_on_the_signal_and_not_on_its_difference_from_a_mean():
    images = load_images("digits", count=40)[:, ::3, ::3] + 5
    A, x = randn(70, 100), images[:3]
    model = AdaptiveMRF((10, 10), PCABasis.fit(images), "ep", bounds=(5, 6))
    assert error_db(model(x.flatten(1) @ A.T, A) - 5, x - 5) < -10


def test_a_volume_is_exact_and_is_not_taken_for_channels_in_silence():
    x, operator = spikes(1, 1024, 20).reshape(16, 8, 8), ScrambledHadamard((16, 8, 8), 200)
    result = AdaptiveMRF(x.shape, volume=True).solve(operator(x), operator, history=True)
    assert error_db(result.signal, x) < -60
    assert result.history[0].field.shape == result.support.shape == (16, 8, 8)
    assert result.history[0].coupling.shape == (26, 16, 8, 8)
    with pytest.warns(UserWarning, match="do not share one.*volume=True"):
        AdaptiveMRF(x.shape, method="ep").solve(operator(x), operator)
    shared = (x[:3].sum(0) != 0) * randn(16, 8, 8) * torch.logspace(0, -2, 16)[:, None, None]
    assert error_db(AdaptiveMRF(x.shape)(operator(shared), operator), shared) < -60


@pytest.mark.parametrize("sensing", SENSING)
def test_an_overcomplete_dictionary(sensing):
    A, D, coefficients = SENSING[sensing](), randn(128, 200, seed=5), spikes(3, 200, 5)
    x, model = coefficients @ D.T, AdaptiveMRF((128,), D.double().numpy())
    result = model.solve(apply(A, x), A, history=True)
    assert error_db(result.signal, x) < -60 and error_db(result.coefficients, coefficients) < -60
    assert result.support.shape == result.variance.shape == (3, 200)
    assert result.signal_variance.shape == result.history[-1].signal.shape == (3, 128)
    assert result.reliable.all() and result.basis.tolist() == ["atoms"] * 3


@pytest.mark.parametrize("too_large", [False, True])
def test_complex_atoms_under_an_operator(monkeypatch, too_large):
    if too_large:
        monkeypatch.setattr(atoms, "MAX_ROWS", 0)
    A, D = ScrambledHadamard((8, 8), 40), randn(64, 48, dtype=torch.complex64)
    x = (spikes(2, 48, 4, dtype=torch.complex64) @ D.T).reshape(2, 8, 8)
    model = AdaptiveMRF((8, 8), D, "ep", complex_signal=True)
    assert error_db(model.prepare(A(x), A)(A(x)), x) < -50


Y, ONES = torch.ones(2, 4), torch.ones(4, 16)


@pytest.mark.parametrize(
    ("model", "call", "message"),
    [
        ({}, {"y": Y * torch.nan, "mask": torch.eye(2, 4)}, "y holds 2 NaN.*mask="),
        ({}, {"mask": torch.ones(3)}, r"mask has shape \(3,\)"),
        ({}, {"mask": torch.tensor([[1], [0]])}, "1 sample.* no measurement left"),
        ({}, {"bounds": (1, 0)}, "low < high"),
        ({"bounds": 0}, {}, r"bounds must be \(low, high\)"),
        ({"bounds": (0, 1), "complex_signal": True}, {}, "real signals"),
        ({"bounds": (0, 1), "method": "paper"}, {}, "'paper' cannot keep to bounds"),
        ({"bounds": (0, 1), "basis": ONES.T}, {}, "bounds cannot be kept with an array of atoms"),
        ({"basis": ONES}, {}, r"expected \(16, K\).*Transpose"),
        ({"basis": ONES.T * 1j}, {}, "complex_signal=True"),
        ({"volume": True}, {}, "depth, height, width"),
    ],
)
def test_bad_options_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveMRF((4, 4), **model).solve(**{"y": Y, "A": ONES, **call})


def test_only_the_adaptive_model_takes_atoms():
    with pytest.raises(TypeError, match="Only AdaptiveMRF"):
        UnrolledAdaptiveMRF((4, 4), ONES.T.numpy())
