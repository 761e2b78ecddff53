import pickle
import sys

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch

from amrf_torch.data import read_array
from amrf_torch.data.arrays import read_stored

ARRAY = np.array([[1.0, 0, 3], [0, 5, 6]])
TENSOR = torch.tensor(ARRAY)
WRITERS = {
    "a.npy": lambda file: np.save(file, ARRAY),
    "big-endian.NPY": lambda file: np.save(file, np.asfortranarray(ARRAY, ">i2")),
    "a.npz": lambda file: np.savez(file, a=ARRAY, rate=0.3, note="text", extra=np.array([{}])),
    "sparse.npz": lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_matrix(ARRAY)),
    "a.pt": lambda file: torch.save(torch.nn.Parameter(TENSOR), file),
    "nested.pth": lambda file: torch.save({"a": [TENSOR.bfloat16()], "step": 3}, file),
    "sparse.pt": lambda file: torch.save(TENSOR.to_sparse(), file),
    "a.MAT": lambda file: scipy.io.savemat(file, {"a": ARRAY, "n": 3, "note": "text"}),
    "sparse.mat": lambda file: scipy.io.savemat(file, {"a": scipy.sparse.csc_matrix(ARRAY)}),
    "ascii.mat": lambda file: np.savetxt(file, ARRAY, "%16.7e"),
    "a.mtx": lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_matrix(ARRAY)),
    "a.tif": lambda file: tifffile.imwrite(file, ARRAY, byteorder=">"),
    "a.xlsx": lambda file: pandas.DataFrame(ARRAY).to_excel(file),
    "struct.mat": lambda file: scipy.io.savemat(file, {"setup": {"a": ARRAY, "by": "me"}}),
}


def write(folder, name):
    with (folder / name).open("wb") as file:
        WRITERS[name](file)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_the_only_array_is_found_and_suits_torch(tmp_path, name):
    assert torch.from_numpy(read_array(write(tmp_path, name))).tolist() == ARRAY.tolist()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "sparse.mat", "a.tif"])
@pytest.mark.parametrize("kept", [0, 0.9])
def test_a_truncated_file_is_named(tmp_path, name, kept):
    path = write(tmp_path, name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        read_array(path)


def test_several_arrays_are_listed(tmp_path):
    path = tmp_path / "both.mat"
    scipy.io.savemat(path, {"A": ARRAY, "run": {"y": ARRAY.T * 1j}})
    np.testing.assert_array_equal(read_array(path, key="run.y"), ARRAY.T * 1j)
    for key in (None, "y"):
        with pytest.raises(ValueError, match=r"A \(2, 3\), run.y \(3, 2\)"):
            read_array(path, key=key)


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "raw.npy"])
def test_pickles_are_never_run(tmp_path, name):
    marker, path = tmp_path / "ran", tmp_path / name
    save = {
        "a.npy": lambda value: np.save(path, np.array([value])),
        "a.npz": lambda value: np.savez(path, a=np.array([value])),
        "a.pt": lambda value: torch.save(value, path),
        "raw.npy": lambda value: path.write_bytes(pickle.dumps(value)),
    }
    save[name](Toucher(marker))
    with pytest.raises(ValueError, match="pickled|another format"):
        read_array(path)
    assert not marker.exists()


def test_wrong_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.npy"):
        read_array(tmp_path / "absent.npy")
    with pytest.raises(IsADirectoryError):
        read_array(tmp_path)
    (tmp_path / "a.xls").touch()
    with pytest.raises(ValueError, match=r"save it as one of .*\.csv"):
        read_array(tmp_path / "a.xls")


def test_a_name_or_columns_may_follow_the_path(tmp_path):
    np.savez(path := tmp_path / "at 10:30.npz", A=ARRAY, y=ARRAY.T)
    np.testing.assert_array_equal(read_array(f"{path}:y"), ARRAY.T)
    np.testing.assert_array_equal(read_array(f"{path}:A:2-"), ARRAY[:, 1:])
    np.testing.assert_array_equal(read_array(f"{write(tmp_path, 'a.npy')}:3,1"), ARRAY[:, [2, 0]])


@pytest.mark.parametrize("name", ["sparse.npz", "sparse.pt", "sparse.mat", "a.mtx"])
def test_a_sparse_matrix_stays_sparse_until_it_is_asked_for_dense(tmp_path, name):
    assert scipy.sparse.issparse(read_stored(write(tmp_path, name)))


def test_a_variable_that_cannot_be_read_is_not_passed_over_in_silence(tmp_path, caplog):
    np.savez(path := tmp_path / "a.npz", y=np.array([[1], [2, 3]], object), t=np.arange(3))
    assert read_array(path).tolist() == [0, 1, 2] and "y is pickled" in caplog.text
    with pytest.raises(ValueError, match="cannot read y"):
        read_array(path, key="y")


def test_hdf5_keeps_its_axes_and_paths(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["setup/A"], file["note"] = ARRAY, "text"
        file.create_dataset("frames", (10**6, 10**6), "f8", chunks=True)  # never loaded
    for key in ("setup.A", "/setup/A"):
        np.testing.assert_array_equal(read_array(path, key=key), ARRAY)


def test_workbooks(tmp_path, monkeypatch):
    with pandas.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pandas.DataFrame(ARRAY, columns=list("abc")).to_excel(book, sheet_name="Run 1")
        pandas.Series([1.5, None, 2.5], name="v").to_excel(book, sheet_name="gap", index=False)
    np.testing.assert_array_equal(read_array(f"{path}:Run 1"), ARRAY)
    np.testing.assert_array_equal(read_array(f"{path}:Run 1:C2:D3"), ARRAY[:, 1:])
    for key, message in [(None, "sheets Run 1, gap"), ("gap", "row 3, column 1 is missing")]:
        with pytest.raises(ValueError, match=message):
            read_array(path, key=key)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"amrf-torch\[excel\]"):
        read_array(path)
