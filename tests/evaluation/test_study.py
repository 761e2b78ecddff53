import sys

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from amrf_torch.bases import Basis
from amrf_torch.data import load_images
from amrf_torch.estimators import REPAIRS
from amrf_torch.evaluation.changes import apply_change
from amrf_torch.evaluation.config import Case, Config
from amrf_torch.evaluation.datasets import locate
from amrf_torch.evaluation.fixed_variants import fit_fixed
from amrf_torch.evaluation.methods import ADAPTIVE
from amrf_torch.evaluation.study import plan


def test_data_dir_serves_files_and_folders_and_names_what_is_missing(tmp_path):
    np.savez(tmp_path / "mnist.npz", test=np.zeros((2, 4, 4)))
    (tmp_path / "faces").mkdir()
    notes = []
    found = [locate(name, str(tmp_path), notes) for name in ("mnist", "faces", "cifar10")]
    assert found == [str(tmp_path / "mnist.npz"), str(tmp_path / "faces"), "cifar10"]
    assert len(notes) == 1 and "no cifar10.npz" in notes[0]
    with pytest.raises(FileNotFoundError, match="put cars.npz or an image folder cars/ in"):
        locate("cars", str(tmp_path), notes)
    with pytest.raises(FileNotFoundError, match="not a folder"):
        locate("digits", str(tmp_path / "typo"), notes)


def test_data_picks_from_the_cases_and_basis_multiplies_them():
    cases = [Case("a", "dct", 8), Case("a", "pca", 8), Case("b")]
    assert Config(cases=cases, data=["a", "c"]).all_cases == [*cases[:2], Case("c")]
    both = Config(cases=cases, data=["b"], basis=["dct", "haar"], size=[4]).all_cases
    assert both == [Case("b", "dct", [4]), Case("b", "haar", [4])]


def test_the_automatic_basis_suits_the_data_and_skipped_methods_are_left_out():
    cases = [Case("digits"), Case("photos", skip=["omp"])]
    cells = plan(Config(cases=cases, methods=["ep", "omp", "ep"], count=1)).cells
    found = [(cell.dataset.case.basis, cell.method) for cell in cells]
    assert found == [("identity", "ep"), ("identity", "omp"), ("db4", "ep")]


def test_a_large_photograph_shrinks_and_gets_an_operator_with_the_right_noise(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(512, 2048), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "wide.png")
    study = plan(Config(data=[str(tmp_path)], snrs=[20.0]))
    (cell,) = study.cells
    assert cell.dataset.shape == (256, 1024) and "256x1024" in study.notes[0]
    y, A = cell.measure()
    clean = A(cell.dataset.images)
    assert y.shape == (1, round(0.3 * 256 * 1024))
    assert float(clean.norm() / (y - clean).norm()) == pytest.approx(10, rel=0.02)


def test_a_matrix_from_a_file_sets_the_rate_and_must_fit(tmp_path):
    matrix = np.random.default_rng(0).standard_normal((16, 64))
    np.save(tmp_path / "A.npy", matrix)
    options = {"data": ["digits"], "matrix": str(tmp_path / "A.npy"), "count": 1}
    (cell,) = plan(Config(**options, size=[8])).cells
    assert cell.rate == 0.25
    torch.testing.assert_close(cell.measure()[1], torch.from_numpy(matrix).float())
    with pytest.raises(ValueError, match=r"expected \(M, 784\)"):
        plan(Config(**options))


def test_digit_weights_are_refused_on_photographs():
    with pytest.raises(ValueError, match="mnist does not fit photos.*28x28"):
        plan(Config(data=["photos"], weights=["mnist"], count=1))


def test_the_ablation_makes_its_repairs_cumulatively():
    assert ADAPTIVE[f"literal+{REPAIRS[1]}"]["repairs"] == (REPAIRS[0], REPAIRS[1])
    assert ADAPTIVE[f"literal+{REPAIRS[-1]}"]["repairs"] == REPAIRS


def test_each_kind_of_sensing_measures_what_it_names():
    cases = [Case("photos", "dct", 32, sensing=kind) for kind in ("blur", "mri", "pixels")]
    cells = plan(Config(cases=cases, count=1, rates=[0.25], snrs=[np.inf])).cells
    assert [cell.rate for cell in cells] == [1, 0.25, 0.25]
    (blurred,), (spectrum,), (pixels,) = (cell.measure()[0].numpy() for cell in cells)
    image = cells[0].dataset.images[0].numpy()
    expected = ndimage.gaussian_filter(image, 1.5, mode="nearest", radius=4)
    np.testing.assert_allclose(blurred, expected.ravel(), atol=1e-5)
    np.testing.assert_allclose(spectrum[:2], np.fft.fft2(image, norm="ortho")[0, :2], atol=1e-4)
    assert len(spectrum) == len(pixels) == 256 and np.isin(pixels, image).all()


def test_changes_match_scipy_and_leave_the_training_images_alone():
    digits = load_images("digits", count=2)
    x = digits.numpy()
    for change, degree, expected in [
        ("shift", 9, ndimage.shift(x, (0, 9, 9), order=0, mode="grid-wrap")),
        ("turn", 90, np.rot90(x, axes=(1, 2))),
        ("thicken", 2, ndimage.grey_dilation(x, (1, 3, 3), mode="constant")),
        ("thicken", -2, ndimage.grey_erosion(x, (1, 3, 3), mode="constant")),
        ("discs", 0, x),
    ]:
        np.testing.assert_array_equal(apply_change(digits, change, degree, 0), expected)
    case = Case("digits", "identity", change="discs", degrees=[0, 1])
    same, moved = (c.dataset for c in plan(Config(cases=[case], count=2, train_count=3)).cells)
    assert torch.equal(same.train_images, moved.train_images)
    assert torch.equal(moved.images.flatten(1).sort()[0], digits.flatten(1).sort()[0])
    assert all(ndimage.label(x)[1] <= 3 for x in moved.images) and (moved.images != digits).any()


def test_a_stationary_mrf_is_alike_at_every_place():
    images = load_images("digits", split="train", count=50, size=10)
    weak, strong = (fit_fixed(images, Basis((10, 10)), stationary=True, strength=s) for s in (1, 2))
    assert len(weak.field.unique()) == 1 and len(weak.coupling[:, 1:-1, 1:-1].unique()) == 1
    assert weak.coupling.max() > 0
    torch.testing.assert_close(strong.coupling, 2 * weak.coupling)


def test_a_method_that_is_not_installed_is_left_out_with_a_note(monkeypatch):
    monkeypatch.setitem(sys.modules, "pcst_fast", None)
    study = plan(Config(data=["digits"], methods=["gcosamp", "omp"], count=1))
    assert [(cell.number, cell.method) for cell in study.cells] == [(1, "omp")]
    assert "amrf-torch[gcosamp]" in study.notes[0]
    with pytest.raises(ValueError, match="gcosamp needs"):
        plan(Config(data=["digits"], methods=["gcosamp"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensing": "ct"}, "Unknown sensing"),
        ({"change": "shift"}, "and its degrees"),
        ({"change": "shift", "degrees": [0.5]}, "whole numbers"),
        ({"change": "discs", "degrees": [2]}, "shares"),
    ],
)
def test_mistakes_in_a_case_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Config(cases=[Case("digits", **options)])


def test_a_plain_case_keeps_the_identity_that_stored_folders_hold():
    stored = [{"data": "photos", "basis": "db4", "size": [8], "skip": []}]
    assert plan(Config(data=["photos"], basis=["auto"], size=[8])).identity()["cases"] == stored
