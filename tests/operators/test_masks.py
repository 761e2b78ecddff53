import numpy as np
import pytest
import torch

from amrf_torch.operators import MultiCoilFourier, SubsampledFourier

RNG = np.random.default_rng(0)
ROW, COLUMN = np.ogrid[-32:32, -32:32]
SPOKES = np.arange(12)[:, None, None] * np.pi / 12
CENTRED = {
    "variable density": RNG.random((64, 64)) * np.hypot(ROW, COLUMN) < 4,
    "random lines": (RNG.random(64) < 0.2) | (abs(COLUMN[0]) < 4),
    "regular lines": (ROW % 4 == 0) | (abs(ROW) < 4),
    "radial": (abs(ROW * np.cos(SPOKES) + COLUMN * np.sin(SPOKES)) < 0.5).any(0),
    "low pass": np.hypot(ROW, COLUMN) < 20,
}


@pytest.mark.parametrize("name", CENTRED)
def test_a_mask_that_looks_centred_warns_unless_it_is_declared(name):
    mask = CENTRED[name]
    with pytest.warns(UserWarning, match="centred=True") as caught:
        SubsampledFourier((64, 64), mask=mask)
        MultiCoilFourier(torch.ones(2, 64, 64), mask)
    assert [warning.filename for warning in caught] == [__file__] * 2
    for centred in (True, False, "spectrum"):
        SubsampledFourier((64, 64), mask=mask, centred=centred)
    SubsampledFourier((64, 64), mask=np.fft.ifftshift(mask))


@pytest.mark.parametrize("shape", [(64,), (64, 1), (64, 64)])
def test_even_masks_do_not_warn(shape):
    rng = np.random.default_rng(1)
    for share in np.linspace(0.2, 1, 10):
        SubsampledFourier((64, 64), mask=rng.random(shape) < share)
