from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io.matlab import MatlabObject

from torch_polar.io import StoredTensor, read_tensor
from torch_polar.io.files import contents

# Files written by MATLAB itself, which SciPy ships for its own tests.
SCIPY_FILES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
needs_scipy_files = pytest.mark.skipif(not SCIPY_FILES.is_dir(), reason="SciPy has no test data")
THETA = np.pi / 4 * np.arange(9.0)[None]
SPARSE = np.array([[1.0, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]])


@needs_scipy_files
@pytest.mark.parametrize(
    ("pattern", "key", "expected"),
    [
        ("test3dmatrix_*", None, np.arange(1, 25).reshape((2, 3, 4), order="F")),
        ("testmatrix_*", None, SPARSE),
        ("testsparse_*", None, SPARSE),
        ("testcomplex_*", None, np.exp(1j * THETA)),
        ("testhdf5_*", None, THETA),
        ("testcell_*", "testcell{4}", [[1, 2, 3]]),
        ("teststructarr_*", "teststructarr(1).two", [[2]]),
        ("teststructnest_*", "teststructnest.one", [[1]]),
    ],
)
def test_files_from_every_matlab_version(pattern, key, expected):
    paths = list(SCIPY_FILES.glob(pattern))
    assert paths
    for path in paths:
        tensor = read_tensor(path, key)
        assert tensor.shape == np.shape(expected)
        assert_allclose(tensor.numpy(), expected, atol=1e-15)


@needs_scipy_files
@pytest.mark.filterwarnings("ignore")
def test_only_scipys_broken_files_are_refused():
    refused = set()
    for path in SCIPY_FILES.glob("*.mat"):
        try:
            for key, entry in contents(path).items():
                if isinstance(entry, StoredTensor) or entry.withheld:
                    assert read_tensor(path, key).shape == entry.shape
        except ValueError:
            refused.add(path.stem)
    assert refused == {
        "bad_miuint32",
        "bad_miutf8_array_name",
        "corrupted_zlib_checksum",
        "corrupted_zlib_data",
        "malformed1",
    } | {path.stem for path in SCIPY_FILES.glob("debigged_m4.mat")}  # in later releases


def toolbox_object(name, **fields):
    record = np.empty((1, 1), [(field, object) for field in fields])
    record[0, 0] = tuple(np.asarray(value, float) for value in fields.values())
    return MatlabObject(record, name)


def save_v73(path, variables):
    hdf5storage.savemat(str(path), variables, store_python_metadata=False)


def test_toolbox_tensor_keeps_its_trailing_mode(tmp_path, cube):
    tensor = toolbox_object("tensor", data=cube, size=[3, 4, 5, 1])
    scipy.io.savemat(tmp_path / "v7.mat", {"X": tensor, "cite": "a paper"})
    save_v73(tmp_path / "v73.mat", {"X": {"data": cube, "size": np.array([3.0, 4, 5, 1])}})
    with h5py.File(tmp_path / "v73.mat", "a") as file:
        file["X"].attrs["MATLAB_class"] = np.bytes_("tensor")
    for path in tmp_path.iterdir():
        assert_array_equal(read_tensor(path, "X").numpy(), cube[..., None], strict=True)


def test_toolbox_sparse_tensor_is_filled_in(tmp_path):
    tensor = toolbox_object(
        "sptensor", subs=[[1, 2, 3], [2, 1, 1]], vals=[[7], [8]], size=[2, 2, 3]
    )
    scipy.io.savemat(tmp_path / "x.mat", {"X": tensor})
    expected = np.zeros((2, 2, 3))
    expected[0, 1, 2], expected[1, 0, 0] = 7, 8
    assert_array_equal(read_tensor(tmp_path / "x.mat"), expected)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_cells_and_struct_arrays_count_as_matlab_does(tmp_path, cube, save):
    cell = np.empty((2, 2), object)
    for i, j in np.ndindex(2, 2):
        cell[i, j] = cube + 10 * i + j
    records = np.empty((1, 2), [("x", object)])
    records[0, 0], records[0, 1] = (cube,), (-cube,)
    save(tmp_path / "x.mat", {"c": cell, "s": records})
    assert_array_equal(read_tensor(tmp_path / "x.mat", "c{2}"), cube + 10)
    assert_array_equal(read_tensor(tmp_path / "x.mat", "s(2).x"), -cube)


def test_v73_sparse_matrices_and_opaque_objects(tmp_path):
    save_v73(tmp_path / "x.mat", {"table": np.ones((6, 2), np.uint32)})
    matrix = scipy.sparse.csc_array(SPARSE)
    with h5py.File(tmp_path / "x.mat", "a") as file:
        file["table"].attrs["MATLAB_object_decode"] = 3
        file["A/data"], file["A/ir"] = matrix.data, matrix.indices.astype(np.uint64)
        file["A/jc"] = matrix.indptr.astype(np.uint64)
        file["A"].attrs["MATLAB_sparse"] = np.uint64(3)
    assert_array_equal(read_tensor(tmp_path / "x.mat"), SPARSE)
    with pytest.raises(ValueError, match=r"save double\(X\)"):
        read_tensor(tmp_path / "x.mat", "table")


@pytest.mark.parametrize("compressed", [False, True])
def test_an_unreadable_variable_costs_no_other(tmp_path, cube, refusal, compressed):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"bad": cube}, do_compression=compressed)
    length = path.stat().st_size
    scipy.io.savemat(path, {"bad": cube, "good": cube + 1}, do_compression=compressed)
    data = bytearray(path.read_bytes())
    data[length - 1 if compressed else 144] ^= 0x70  # the checksum, or the array's class
    path.write_bytes(data)
    assert_array_equal(read_tensor(path, "good"), cube + 1)
    assert "unreadable" in refusal(path)
    assert "good (3x4x5)" in refusal(path)


def test_a_variable_beyond_the_limits_costs_no_other(tmp_path, cube, refusal):
    nested = {"x": cube}
    for _ in range(40):
        nested = {"x": nested}
    for save in (scipy.io.savemat, save_v73):
        save(tmp_path / f"{save.__name__}.mat", {"deep": nested, "good": cube})
    for path in tmp_path.iterdir():
        assert_array_equal(read_tensor(path, "good"), cube)
        assert "32 levels" in refusal(path, "deep")
