"""The prior in tiles, against the prior on the whole image."""

import pytest
import torch

from amrf_torch.bases import LocalDCTBasis
from amrf_torch.priors import tiles
from amrf_torch.priors.frames import make_frame
from amrf_torch.priors.local import Shrinkage, node_gains, noise_part
from tests.helpers import randn
from tests.pretend_device import OnDevice, pretend


def sizes_of_tiles(shape, window=None, place=lambda values: values):
    frame, sizes = make_frame(LocalDCTBasis(shape, window)), []

    def note(frame, values):
        sizes.append(frame.sides)
        return values

    tiles.in_tiles(note, frame, place(torch.zeros(1, 1, frame.basis.size)))
    return sizes


@pytest.mark.parametrize(
    ("shape", "window", "parts"),
    [((25, 33), 4, 1), ((3, 17, 21), 4, 2), ((41, 35), 8, 1), ((37, 26), 6, 1), ((150,), 16, 1)]
    + [((5, 18, 23), 4, 1)],
)
def test_tiles_change_neither_values_nor_gradients(monkeypatch, shape, window, parts):
    basis = LocalDCTBasis(shape, window, volume=shape[0] == 5)
    frame, size = make_frame(basis), (2, 2, parts * basis.size)
    observed, estimate, weights = (randn(*size, seed=k, dtype=torch.float64) for k in range(3))
    support = randn(2, 1, 1, *basis.layout[1:], dtype=torch.float64).sigmoid()

    def results():
        noise = noise_part(frame, observed, estimate.requires_grad_(), support, Shrinkage())
        gains = node_gains(frame, estimate[:, :1], support, Shrinkage())
        return noise, *gains, *torch.autograd.grad(noise, estimate, weights)

    whole = results()
    for name, value in ("HEIGHT", 8), ("WIDTH", 8), ("WINDOWS", 2):
        monkeypatch.setattr(tiles, name, value)
    assert len(sizes_of_tiles(shape[-2:], window)) > 2
    torch.testing.assert_close(results(), whole, atol=1e-12, rtol=0)


def test_a_tile_has_the_same_area_in_any_large_image():
    for shape in (512, 512), (300, 1100), (4096, 32), (100_000,):
        areas = [height * width for height, width in sizes_of_tiles(shape)]
        assert 0.5 < min(areas) / 2**15 <= max(areas) / 2**15 < 1.2


def test_a_small_image_and_one_on_a_device_stay_whole():
    assert sizes_of_tiles((180, 180)) == [(180, 180)]
    with pretend():
        assert sizes_of_tiles((512, 512), place=OnDevice) == [(512, 512)]
