"""The local DCT and the frames, against SciPy."""

import numpy as np
import pytest
import torch
from scipy.fft import dctn
from scipy.ndimage import uniform_filter

from amrf_torch.bases import LocalDCTBasis
from amrf_torch.bases.registry import basis_from_record, basis_to_record, make_basis
from amrf_torch.priors.frames import REDUNDANCY, make_frame
from amrf_torch.priors.local import background_level
from tests.helpers import randn

DOUBLE = torch.float64
CASES = [
    ((37,), "local-dct", False),
    ((9, 14), "local-dct", False),
    ((3, 2), "local-dct", False),
    ((3, 13, 10), "local-dct8", False),
    ((20, 20), "local-dct6", False),
    ((5, 9, 6), "local-dct", True),
    ((12, 10), "db2", False),
    ((2, 8, 8), "dct", False),
]


@pytest.mark.parametrize(("shape", "name", "volume"), CASES)
@pytest.mark.parametrize("parts", [1, 2])
def test_synthesis_undoes_analysis(shape, name, volume, parts):
    basis = make_basis(name, shape, volume=volume)
    frame, x = make_frame(basis), randn(3, 2, parts * basis.size, dtype=DOUBLE)
    torch.testing.assert_close(frame.synthesise(frame.analyse(x)), x)
    assert frame.to_nodes(frame.energy(x, 1.0, 1.0)).shape[-3:] == (1, *basis.layout[1:])


@pytest.mark.parametrize(("shape", "name", "volume"), CASES[:6])
def test_the_block_dct_is_orthonormal_and_can_be_stored(shape, name, volume):
    basis = make_basis(name, shape, volume=volume)
    eye = torch.eye(basis.size, dtype=DOUBLE)
    stored = basis_from_record(basis_to_record(basis), shape)
    matrix = stored.analyse(eye.reshape(-1, *shape))
    torch.testing.assert_close(matrix.flatten(1) @ matrix.flatten(1).T, eye)
    torch.testing.assert_close(basis.synthesise(matrix).flatten(1), eye)


def test_blocks_and_windows_hold_the_dct_of_their_pixels():
    basis, x = LocalDCTBasis((10, 12)), randn(10, 12, dtype=DOUBLE)
    np.testing.assert_allclose(basis.analyse(x)[4:8, 8:], dctn(x[4:8, 8:].numpy(), norm="ortho"))
    np.testing.assert_allclose(basis.analyse(x)[8:, :4], dctn(x[8:, :4].numpy(), norm="ortho"))
    bands = make_frame(basis).analyse(x.reshape(1, 1, -1))[0, 0, 0, 0]
    mirrored = np.pad(x.numpy(), 3, "symmetric")
    for row, column in (0, 0), (5, 7), (12, 14):
        expected = dctn(mirrored[row : row + 4, column : column + 4], norm="ortho").ravel()
        np.testing.assert_allclose(bands[:, row, column], expected, atol=1e-12)


def test_energy_weighs_a_square_and_those_around_it():
    frame, x = make_frame(LocalDCTBasis((9, 8))), randn(1, 1, 72, dtype=DOUBLE)
    squares = frame.analyse(x).square().numpy()
    around = uniform_filter(squares, (1, 1, 1, 1, 1, 3, 3), mode="constant")
    np.testing.assert_allclose(frame.energy(x, 0.3, 0.7), 0.3 * squares + 0.7 * around)


@pytest.mark.parametrize(("shape", "window"), [((64, 64), 16), ((8, 16, 16), 4), ((512,), 64)])
def test_long_windows_take_strides(shape, window):
    frame = make_frame(LocalDCTBasis(shape, window, volume=len(shape) == 3))
    assert np.prod(frame.overlaps) == REDUNDANCY


def test_a_dim_background_is_found():
    image = torch.full((1, 1, 400), 0.6)
    image[..., :150] = 10 + randn(150)
    level = background_level(make_frame(LocalDCTBasis((20, 20))), image)
    assert abs(level[0, 0, 0] - 0.6) < 0.03
