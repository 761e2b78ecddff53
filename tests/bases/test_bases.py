import numpy as np
import pytest
import pywt
import scipy.fft
import torch

from amrf_torch import AdaptiveMRF
from amrf_torch.bases import Basis, DCTBasis, PCABasis, WaveletBasis
from amrf_torch.bases.registry import basis_from_record, basis_to_record, make_basis
from amrf_torch.data import load_images
from tests.helpers import randn

DOUBLE = torch.float64


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "db4", "sym8", "coif3"])
@pytest.mark.parametrize("shape", [(32, 32), (24, 400), (160, 136), (512,)])
def test_wavelets_match_pywavelets(name, shape):
    x = randn(*shape, dtype=DOUBLE)
    pieces = pywt.wavedecn(x.numpy(), name, mode="periodization", level=3)
    found = WaveletBasis(shape, name, levels=3).analyse(x)
    np.testing.assert_allclose(found, pywt.coeffs_to_array(pieces)[0], atol=1e-10)


@pytest.mark.parametrize("shape", [(7,), (1001,), (12, 20), (600, 3), (3, 8, 5)])
def test_dct_matches_scipy(shape):
    x = randn(*shape, dtype=DOUBLE)
    expected = scipy.fft.dctn(x.numpy(), norm="ortho")
    np.testing.assert_allclose(DCTBasis(shape).analyse(x), expected, atol=1e-10)


@pytest.mark.parametrize("kind", [Basis, DCTBasis, WaveletBasis])
@pytest.mark.parametrize("shape", [(1,), (9, 1), (7, 5), (28, 28), (1001,), (3, 131, 30)])
def test_orthonormal_at_any_size(kind, shape):
    basis = kind(shape)
    x, z = randn(2, 3, *shape, dtype=DOUBLE), randn(2, 3, *shape, seed=1, dtype=DOUBLE)
    torch.testing.assert_close(basis.synthesise(basis.analyse(x)), x)
    torch.testing.assert_close((basis.analyse(x) * z).sum(), (x * basis.synthesise(z)).sum())
    flat = x[0].flatten(1)
    torch.testing.assert_close(basis.from_views(basis.to_views(flat)), flat)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", [(8, 16, 12), (132, 4, 8)])
def test_a_volume_is_transformed_along_all_three_axes(shape):
    x = randn(*shape, dtype=DOUBLE)
    pieces = pywt.wavedecn(x.numpy(), "db2", mode="periodization", level=2)
    expected, where = pywt.coeffs_to_array(pieces)
    wavelet = WaveletBasis(shape, "db2", levels=2, volume=True)
    np.testing.assert_allclose(wavelet.analyse(x), expected, atol=1e-10)
    labels = wavelet.bands.labels.reshape(shape)
    bands = [where[0], *where[1].values(), *where[2].values()]
    assert sorted(labels[band].unique().item() for band in bands) == list(range(15))
    cosines = make_basis("dct", shape, volume=True).analyse(x)
    np.testing.assert_allclose(cosines, scipy.fft.dctn(x.numpy(), norm="ortho"), atol=1e-10)


@pytest.mark.parametrize("name", [None, "dct", "db4"])
def test_a_volume_of_any_size_is_stored_and_inverted(name):
    shape = (3, 17, 20)
    basis = basis_from_record(basis_to_record(make_basis(name, shape, volume=True)), shape)
    assert (basis.layout, basis.depth, basis.bands.depth) == ((1, 51, 20), 3, 3)
    flat = randn(2, basis.size, dtype=DOUBLE)
    torch.testing.assert_close(basis.from_views(basis.to_views(flat)), flat)


def test_the_context_in_a_volume_is_the_neighbours_and_the_children():
    energy = torch.zeros(8, 8, 8)
    energy[3, 3, 3] = 1
    expected = torch.zeros(8, 8, 8, dtype=torch.bool)
    expected[2:5, 2:5, 2:5] = expected[6:, 6:, 6:] = True
    found = WaveletBasis((8, 8, 8), volume=True).context(energy.reshape(1, 64, 8))
    assert torch.equal(found.reshape(8, 8, 8) > 0, expected & (energy == 0))


def test_a_volume_needs_three_axes_and_a_basis_of_its_own():
    with pytest.raises(ValueError, match=r"\(depth, height, width\), got \(8, 8\)"):
        make_basis(None, (8, 8), volume=True)
    with pytest.raises(ValueError, match="DCTBasis is not a volume's"):
        make_basis(DCTBasis((4, 8, 8)), (4, 8, 8), volume=True)


@pytest.mark.parametrize("basis", [DCTBasis((5, 6)), WaveletBasis((9, 16)), WaveletBasis((131,))])
def test_differentiable(basis):
    x = randn(*basis.shape, dtype=DOUBLE).requires_grad_()
    assert torch.autograd.gradcheck(basis.analyse, x, fast_mode=True)
    assert torch.autograd.gradcheck(basis.synthesise, x, fast_mode=True)


@pytest.mark.parametrize(
    "basis", [WaveletBasis((24, 20)), WaveletBasis((200, 130)), DCTBasis((90, 99))]
)
def test_band_sums_match_a_loop(basis):
    values, bands = randn(*basis.shape, dtype=DOUBLE), basis.bands
    expected = torch.stack([values[bands.labels == k].sum() for k in range(bands.count)])
    torch.testing.assert_close(bands.sum(values), expected)
    torch.testing.assert_close(bands.spread(expected), expected[bands.labels])


def test_pca_matches_the_svd_and_is_complete(tmp_path):
    images = load_images("digits", count=20, size=8).double()
    basis = PCABasis.fit(images)
    vectors = torch.linalg.svd((images - images.mean(0)).flatten(1)).Vh[:19]
    torch.testing.assert_close(
        (vectors * basis.components[:19]).sum(1).abs(), torch.ones(19).double()
    )
    torch.testing.assert_close(basis.components @ basis.components.T, torch.eye(64).double())
    basis.save(tmp_path / "basis.pt")
    assert torch.equal(PCABasis.load(tmp_path / "basis.pt").analyse(images), basis.analyse(images))


def test_a_stored_pca_basis_of_version_1_loads():
    basis = PCABasis.load("tests/fixtures/pca-basis-v1.pt")
    torch.testing.assert_close(basis.mean, torch.tensor([1.5, 2.0]).double())
    torch.testing.assert_close(basis.components[0].abs(), torch.tensor([0.6, 0.8]).double())


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ("db99", "Unknown basis 'db99'"),
        ("bior2.2", "orthogonal"),
        ("dmey", "orthogonal"),
        ("pca", "PCABasis.fit"),
        (DCTBasis((4, 4)), r"\(4, 4\).*\(8, 8\)"),
    ],
)
def test_bad_bases_are_named(basis, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveMRF((8, 8), basis)
