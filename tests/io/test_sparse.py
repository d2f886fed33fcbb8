"""Sparse arrays in files: FROSTT, SciPy, torch and MATLAB."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from numpy.testing import assert_array_equal

from torch_polar.io import open_tensor, read_tensor
from torch_polar.io.formats import _text_file

MATRIX = np.array([[1.0, 0, 0, 2], [0, 0, 3, 0]])
LINES = "1 1 1 1.5\n2 3 1 -2\n2 3 1 0.5\n1 2 4 0\n"


def entries(stored):
    tensor = stored.read_sparse()
    return dict(zip(map(tuple, tensor.indices().T.tolist()), tensor.values().tolist(), strict=True))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.tns", LINES.encode()),
        ("x.TNS.gz", gzip.compress(LINES.encode())),
        (
            "x.tns",
            f"# a comment\n\n{LINES}".replace(" ", "\t").replace("\n", " \r\n").encode("utf-16"),
        ),
        ("x.tns", f"3\n2 3 4\n{LINES}".encode()),
        ("x.tns", f"# extended\n3 4\n2 3 4\n{LINES}".strip().encode()),
        ("x.tns", LINES.replace("1 1 1", "1.0e0 1 1").encode()),
    ],
)
def test_frostt(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    stored = open_tensor(tmp_path / name)
    assert stored.shape == (2, 3, 4)
    assert entries(stored) == {(0, 0, 0): 1.5, (0, 1, 3): 0, (1, 2, 0): -1.5}
    assert stored[:, ::2, 0].tolist() == [[1.5, 0], [0, -1.5]]
    assert_array_equal(stored.with_unstored_missing()[0, :, 3], [np.nan, 0, np.nan])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2 3", "has 3 fields where 4"),
        ("1,2,3,4", "has 1 field where 4"),
        ("1 2 x 4", "has 'x', which is not a number"),
        ("1 2 3 4,5", "has '4,5'"),
        ("0 1 1 2", "has the index 0; indices are whole numbers counted from 1"),
        ("1 1.5 1 2", "has the index 1.5"),
        ("1 1e30 1 2", "has the index 1e30"),
        ("1 1 1 nan", "has the value nan"),
    ],
)
def test_a_malformed_line_is_named(tmp_path, monkeypatch, refusal, line, message):
    monkeypatch.setattr(_text_file, "_BLOCK", 50)
    (tmp_path / "x.tns").write_text(f"# top\n{LINES * 10}\n{line}\n{LINES}")
    assert f"line 43 {message}" in refusal(tmp_path / "x.tns")


def test_the_shape_of_a_frostt_file(tmp_path, refusal):
    path = tmp_path / "x.tns"
    path.write_text(LINES)
    assert open_tensor(path, shape=(5, 5, 5)).shape == (5, 5, 5)
    assert "line 4 has the index 4, outside the shape 3x3x3" in refusal(path, shape=(3, 3, 3))
    path.write_text(f"3 9\n2 3 4\n{LINES}")
    assert "counts 9 entries and it has 4" in refusal(path)
    path.write_text("# nothing\n")
    assert "no entries" in refusal(path)
    (tmp_path / "x.tns.gz").write_bytes(gzip.compress(LINES.encode() * 999)[:-9])
    assert "truncated" in refusal(tmp_path / "x.tns.gz")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
def test_a_scipy_archive_is_its_matrix(tmp_path, layout, kind):
    scipy.sparse.save_npz(tmp_path / "x.npz", kind(MATRIX * 1j).asformat(layout))
    assert_array_equal(open_tensor(tmp_path / "x.npz").read_sparse().to_dense(), MATRIX * 1j)
    assert_array_equal(read_tensor(tmp_path / "x.npz"), MATRIX * 1j)


def test_archives_of_more_modes_and_bad_indices(tmp_path, cube, refusal):
    parts = {"coords": np.array(cube.nonzero()), "data": cube[cube != 0], "shape": cube.shape}
    np.savez(tmp_path / "scipy.npz", format=b"coo", _is_array=True, **parts)
    np.savez(tmp_path / "pydata.npz", fill_value=0.0, **parts)
    for path in tmp_path.iterdir():
        assert_array_equal(open_tensor(path).read_sparse().to_dense(), cube)
    np.savez(tmp_path / "x.npz", format=b"csr", shape=[1, 2], data=[1], indices=[9], indptr=[0, 1])
    assert "damaged" in refusal(tmp_path / "x.npz")


@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_torch_layout(tmp_path, cube):
    x = torch.from_numpy(cube % 3)
    layouts = [x.to_sparse(), x.to_sparse(1), x[0].to_sparse_csc(), x[0].to_sparse_bsr((2, 1))]
    for tensor in [*layouts, x.bfloat16().to_sparse()]:
        torch.save(tensor, tmp_path / "x.pt")
        found = open_tensor(tmp_path / "x.pt").read_sparse(torch.float64)
        assert (found.dense_dim(), found.is_coalesced()) == (0, True)
        assert_array_equal(found.to_dense(), tensor.to_dense().double())


def test_huge_arrays_are_never_filled_in(tmp_path, refusal):
    n = 10**6
    matrix = scipy.sparse.coo_array(([7.0], ([n - 1], [2])), (n, n))
    scipy.sparse.save_npz(tmp_path / "x.npz", matrix)
    scipy.io.savemat(tmp_path / "x.mat", {"x": matrix}, do_compression=True)
    tensor = torch.sparse_coo_tensor([[n - 1], [2]], [7.0], (n, n), check_invariants=True)
    torch.save(tensor, tmp_path / "x.pt")
    (tmp_path / "x.tns").write_text(f"2\n{n} {n}\n{n} 3 7\n")
    for path in tmp_path.iterdir():
        stored = open_tensor(path)
        assert (stored.shape, entries(stored)) == ((n, n), {(n - 1, 2): 7})
        assert stored[-1, :4].tolist() == [0, 0, 7, 0]
        assert "read_sparse" in refusal(path)
