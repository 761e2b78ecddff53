import h5py
import numpy as np
import pytest
import scipy.io

from amrf_torch.data.arrays import read_array, read_arrays

ARRAY = np.array([[1.0, 0, 3], [0, 5, 6]])
COMPLEX = np.dtype([("real", "f8"), ("imag", "f8")])


@pytest.fixture
def workspace(tmp_path):
    """A file laid out as `save -v7.3` does it: HDF5 after a header, with the axes reversed."""
    path = tmp_path / "workspace.mat"
    with h5py.File(path, "w", userblock_size=512) as file:

        def add(name, values, kind="double", **attributes):
            file[name] = values
            file[name].attrs.update(MATLAB_class=np.bytes_(kind), **attributes)

        add("dense", ARRAY.T)
        add("mask", (ARRAY.T > 0).astype("u1"), "logical")
        add("setup/z", np.rec.fromarrays([ARRAY.T, -ARRAY.T], dtype=COMPLEX))
        add("note", np.array([[104], [105]], "u2"), "char")
        add("nothing", np.zeros(2, "u8"), MATLAB_empty=1)
        add("#refs#/a", ARRAY)
        sparse = file.create_group("sparse")
        sparse.attrs["MATLAB_sparse"] = np.uint64(2)
        sparse["data"] = [1.0, 5, 3, 6]
        sparse["ir"], sparse["jc"] = np.array([0, 1, 0, 1], "u8"), np.array([0, 1, 2, 4], "u8")
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def test_v73_variables_are_indexed_as_in_matlab(workspace):
    expected = {"dense": ARRAY, "sparse": ARRAY, "mask": ARRAY > 0, "setup.z": ARRAY * (1 - 1j)}
    assert read_arrays(workspace).keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_array_equal(read_array(workspace, key=key), values)


def test_a_cell_is_stacked_and_competes_with_other_arrays(tmp_path, workspace):
    cell = np.empty(2, object)
    cell[:] = list(ARRAY)
    scipy.io.savemat(old := tmp_path / "old.mat", {"y": cell, "t": np.arange(3.0)})
    with h5py.File(workspace, "r+") as file:
        refs = [
            file.create_dataset(f"#refs#/{i}", data=row[None]).ref for i, row in enumerate(ARRAY)
        ]
        file.create_dataset("y", data=refs, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = "cell"
    for path in (old, workspace):
        np.testing.assert_array_equal(read_array(path, key="y"), ARRAY)
        with pytest.raises(ValueError, match="choose one"):
            read_array(path)


OCTAVE = {
    "dense": ("matrix\n# rows: 2\n# columns: 3\n 1 0 3\n 0 5 6", ARRAY),
    "z": ("complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,-4)", [[1 + 2j, 3 - 4j]]),
    "cube": ("matrix\n# ndims: 3\n 2 3 1\n 1\n 0\n 0\n 5\n 3\n 6", ARRAY[..., None]),
    "few": ("sparse matrix\n# nnz: 1\n# rows: 1\n# columns: 3\n1 2 7", [[0, 7, 0]]),
    "note": ("string\n# elements: 1\n# length: 2\nhi", None),
}


@pytest.mark.parametrize("name", ["a.mat", "a.txt"])
def test_octaves_text(tmp_path, name):
    blocks = (f"# name: {key}\n# type: {text}\n\n\n" for key, (text, _) in OCTAVE.items())
    (path := tmp_path / name).write_text("# Created by Octave 8.4.0\n" + "".join(blocks))
    for key in OCTAVE.keys() - {"note"}:
        np.testing.assert_array_equal(read_array(path, key=key), OCTAVE[key][1])
    with pytest.raises(ValueError, match="choose one"):
        read_array(path)
    path.write_text("# name: s\n# type: scalar struct\n")
    with pytest.raises(ValueError, match="save -v7"):
        read_array(path)
