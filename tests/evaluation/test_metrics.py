import subprocess
import sys

import numpy as np
import pytest
import torch

from amrf_torch.evaluation import psnr, ssim


def noisy_pair(shape):
    rng = np.random.default_rng(0)
    truth = rng.random((3, *shape))
    return truth + 0.2 * rng.standard_normal(truth.shape), truth


def ssim_by_windows(x, y):
    """The definition: weighted moments of each window of one channel in turn."""
    offsets = [np.arange(-r, r + 1) for r in (min(5, (n - 1) // 2) for n in x.shape)]
    weights = np.exp(-(offsets[0][:, None] ** 2 + offsets[1] ** 2) / (2 * 1.5**2))
    views = [np.lib.stride_tricks.sliding_window_view(v, weights.shape) for v in (x, y)]
    scores = []
    for a, b in zip(*(v.reshape(-1, weights.size) for v in views), strict=True):
        p, q = (np.average(v, weights=weights.ravel()) for v in (a, b))
        cov = np.cov(a, b, aweights=weights.ravel(), bias=True)
        top = (2 * p * q + 1e-4) * (2 * cov[0, 1] + 9e-4)
        scores.append(top / ((p * p + q * q + 1e-4) * (np.trace(cov) + 9e-4)))
    return np.mean(scores)


def test_psnr_clips_the_estimate_and_scores_each_image():
    estimate, truth = noisy_pair((5, 7))
    expected = 10 * np.log10(35 / ((estimate.clip(0, 1) - truth) ** 2).sum((1, 2)))
    np.testing.assert_allclose(psnr(estimate, truth), expected)
    assert psnr(truth, truth).isposinf().all()


@pytest.mark.parametrize("scale", [1e-5, 1.0, 300.0])
def test_signed_signals_are_scored_unclipped_in_any_units(scale):
    estimate, truth = (values - 0.5 for values in noisy_pair((40,)))
    expected = 10 * np.log10(np.ptp(truth, axis=1) ** 2 / ((estimate - truth) ** 2).mean(1))
    np.testing.assert_allclose(psnr(scale * estimate, scale * truth), expected)
    np.testing.assert_allclose(ssim(scale * estimate, scale * truth), ssim(estimate, truth))
    assert psnr(scale * truth, scale * truth).isposinf().all()


@pytest.mark.parametrize("shape", [(14, 17), (3, 12, 13), (4, 15), (40,)])
def test_ssim_matches_its_definition(shape):
    estimate, truth = noisy_pair(shape)
    channels = (3, -1, *(1, *shape)[-2:])
    pairs = zip(estimate.clip(0, 1).reshape(channels), truth.reshape(channels), strict=True)
    expected = [np.mean(list(map(ssim_by_windows, x, y))) for x, y in pairs]
    np.testing.assert_allclose(ssim(estimate, truth), expected)


@pytest.mark.parametrize("metric", [psnr, ssim])
def test_images_that_do_not_pair_up_are_refused(metric):
    with pytest.raises(ValueError, match=r"\(2, 4, 4\) and truth has \(4, 4\)"):
        metric(torch.zeros(2, 4, 4), torch.zeros(4, 4))
    with pytest.raises(TypeError, match="complex"):
        metric(torch.zeros(2, 4, dtype=torch.complex64), torch.zeros(2, 4))


def test_importing_the_metrics_loads_no_heavy_library():
    code = "import sys, amrf_torch.evaluation; print({'matplotlib', 'lightning'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
