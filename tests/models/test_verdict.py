"""`reliable`, its warning, and `signal_variance`."""

import warnings
from dataclasses import replace

import pytest
import torch

from amrf_torch import AdaptiveMRF, ReliabilityWarning, UnrolledAdaptiveMRF
from amrf_torch.baselines import build_baseline
from amrf_torch.baselines.model import Baseline
from amrf_torch.bases import Basis
from amrf_torch.data import load_images, measure
from amrf_torch.estimators.dense import DenseEstimator
from benchmarks.verdict_problems import cases
from tests.helpers import digits, error_db, no_false_alarm, photos, randn, spikes

pytestmark = no_false_alarm


class LeastNorm(DenseEstimator):
    """A user's estimator, which fits any y exactly and says nothing of its error."""

    def forward(self, state):
        return state.with_estimate(state.y @ torch.linalg.pinv(state.matrix).T)


def half_wrong():
    """Return four samples, of which the last two were measured by another matrix."""
    A, x = randn(60, 128, seed=2), spikes(active=5)
    return torch.cat([x[:2] @ A.T, x[2:] @ randn(60, 128, seed=3).T]), A


@pytest.mark.parametrize("name", ["auto", "ep", "paper", "omp"])
def test_the_wrong_matrix_is_flagged_for_each_sample(name):
    model = build_baseline(name, (128,)) if name == "omp" else AdaptiveMRF((128,), method=name)
    assert model.solve(*half_wrong()).reliable.tolist() == [True, True, False, False]


@pytest.mark.parametrize("scale", [1e-24, 1e15])
def test_the_verdict_does_not_depend_on_the_units(scale):
    y, A = half_wrong()
    result = AdaptiveMRF((128,), method="ep").solve(y * scale, A)
    assert result.reliable.tolist() == [True, True, False, False]


def test_the_call_warns_once_at_the_callers_line():
    with pytest.warns(ReliabilityWarning, match="2 of 4 samples.*not the matrix") as caught:
        AdaptiveMRF((128,), method="ep")(*half_wrong())
    assert [warning.filename for warning in caught] == [__file__]


def test_a_step_of_training_does_not_warn():
    model = UnrolledAdaptiveMRF((128,), stages=2)
    model(*half_wrong())
    with pytest.warns(ReliabilityWarning):
        model.eval()(*half_wrong())


def test_shipped_weights_are_judged():
    model, (_, y, A) = UnrolledAdaptiveMRF.from_pretrained("mnist-damping"), digits(3)
    assert model.solve(y, A).reliable.all()
    assert not model.solve(y, A.flip(0)).reliable.any()


def test_the_readmes_call_of_universal_warns():
    y, A = measure(load_images("photos", count=1, size=16), rate=0.5)
    model = UnrolledAdaptiveMRF.from_pretrained("universal", (16, 16))
    model(y, A)
    with pytest.warns(ReliabilityWarning):
        model(y, A.flip(0))


@pytest.mark.parametrize(("rows", "expected"), [(30, False), (100, True)])
def test_an_exact_fit_counts_only_if_it_is_the_only_one(rows, expected):
    A = randn(rows, 64)
    result = Baseline(Basis((64,)), LeastNorm()).solve(randn(3, 64, seed=1) @ A.T, A)
    assert result.reliable.tolist() == [expected] * 3


def test_an_estimator_may_assess_itself():
    class Doubtful(LeastNorm):
        def signal_error(self, state):
            return torch.full_like(state.signal, 2.0)

        def unseen_error(self, state):
            return torch.zeros_like(state.noise)

        def start(self, *arguments):
            return replace(super().start(*arguments), scale=torch.tensor([3.0]))

    result = Baseline(Basis((64,)), Doubtful()).solve(randn(100), randn(100, 64))
    assert torch.equal(result.signal_variance, torch.full((64,), 18.0))
    assert (result.estimator, result.reliable) == ("doubtful", False)


def test_noise_alone_is_no_fault():
    x = spikes(6, 256, 3).sign()
    result = AdaptiveMRF((256,)).solve(*measure(x, rate=0.6, snr_db=8))
    assert error_db(result.signal, x) < -10
    assert result.reliable.all()


def test_a_complex_signal_taken_as_real_is_flagged():
    A, x = randn(60, 128, dtype=torch.complex64), spikes(active=12, dtype=torch.complex64)
    x = x.sgn()
    assert not AdaptiveMRF((128,)).solve(x @ A.T, A).reliable.any()
    assert AdaptiveMRF((128,), complex_signal=True).solve(x @ A.T, A).reliable.all()


def test_a_right_mean_is_enough_only_for_a_flat_picture():
    class Mean(DenseEstimator):
        def forward(self, state):
            flat = state.matrix.sum(1)
            level = state.y @ flat / flat.square().sum()
            return state.with_estimate(level[:, None].repeat(1, 256))

    x, A = 1 + torch.tensor([[0.05], [0.6]]) * randn(2, 256, seed=1), (randn(128, 256) > 0).float()
    result = Baseline(Basis((256,)), Mean()).solve(x @ A.T, A)
    assert error_db(result.signal @ A.T, x @ A.T) < -24
    assert result.reliable.tolist() == [True, False]


def test_a_smooth_signal_need_not_be_sparse():
    images, y, A = photos(2, size=24)
    result = AdaptiveMRF((24, 24), method="ep").solve(y, A)
    assert error_db(result.signal, images) < -12
    assert result.reliable.all()


def test_the_verdict_sorts_random_problems():
    errors, flags = [], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*diverged")
        for case in cases(80, seed=7, signals=("spikes", "positive spikes", "power law")):
            result = AdaptiveMRF(case.x.shape[1:], case.basis, "ep").solve(case.y, case.A)
            errors.append(case.error_share(result.signal))
            flags.append(~result.reliable)
    error, flagged = torch.cat(errors), torch.cat(flags).float()
    assert flagged[error > 0.5].mean() > 0.8
    assert flagged[error < 0.1].mean() < 0.1


@pytest.mark.parametrize("basis", ["db4", "dct"])
def test_intervals_hold_nine_pixels_in_ten(basis):
    images, y, A = photos(6)
    result = AdaptiveMRF((32, 32), basis, "ep").solve(y, A)
    held = (result.signal - images).square() <= 1.645**2 * result.signal_variance
    assert 0.83 < held.float().mean() < 0.96


def test_error_bars_widen_where_there_is_detail():
    x = torch.zeros(1, 32, 32)
    x[:, 8:24, 4:12] = randn(16, 8)
    variance = AdaptiveMRF((32, 32), "db2", "ep").solve(*measure(x, rate=0.4)).signal_variance[0]
    assert variance[8:24, 4:12].mean() > 5 * variance[:, 20:28].mean()


def test_an_image_whose_mean_is_not_measured_is_flagged():
    images, _, A = photos(2)
    blind = A - A.mean(1, keepdim=True)
    for matrix, expected in (A, True), (blind, False):
        result = AdaptiveMRF((32, 32), "dct").solve(images.flatten(1) @ matrix.T, matrix)
        assert result.reliable.tolist() == [expected] * 2
