"""Sparse files, completion and the held-out error, through the command."""

import gzip
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from numpy.testing import assert_allclose

import torch_polar as tp


def save_tns(name, tensor, kept):
    rows = np.column_stack([np.argwhere(kept) + 1, tensor[kept]])
    np.savetxt(name, rows, fmt=["%d"] * tensor.ndim + ["%.17g"])


def test_unstored_entries_are_zeros(run, cube):
    thinned = np.where(abs(cube) > 1, cube, 0)
    np.save("dense.npy", thinned)
    save_tns("x.tns.gz", thinned, thinned != 0)
    for model in ("--rank 3,3,2", "--model rank-one", "--model orthogonal-cp --rank 2"):
        line = f"{model} --tol 1e-12"
        sparse, dense = (
            run.json(f"fit x.tns.gz --shape 12,10,8 {line}"),
            run.json(f"fit dense.npy {line}"),
        )
        assert sparse["relative_error"] == pytest.approx(dense["relative_error"], rel=1e-5)
        assert (sparse["stored"] == np.count_nonzero(thinned)) == ("cp" not in model)
        assert (sparse["missing"], sparse["held_out_error"]) == (0, None)


def test_unstored_entries_can_be_missing(run, cube):
    seen = np.random.default_rng(1).random(cube.shape) < 0.3
    save_tns("x.tns", cube, seen)
    record = run.json("fit x.tns --missing unstored --rank 3,3,2 -o fit.mat")
    assert (record["stored"], record["missing"]) == (seen.sum(), (~seen).sum())
    fit = tp.io.load_fit("fit.mat")
    hidden = np.linalg.norm((fit.to_tensor().numpy() - cube)[~seen]) / np.linalg.norm(cube[~seen])
    assert hidden < 0.03
    assert hidden / 2 < record["held_out_error"] == fit.held_out_error < 3 * hidden
    assert run.json("info fit.mat")["held_out_error"] == fit.held_out_error
    assert f"held-out error     {fit.held_out_error:.5g}" in run("info fit.mat").out
    assert run.json("fit x.tns --missing 0 --rank 1")["missing"] == (~seen).sum()
    assert "stores every entry" in run.error("fit x.npy --missing unstored")


def test_when_entries_are_held_out(run, cube):
    np.save("gaps.npy", np.where(np.random.default_rng(1).random(cube.shape) < 0.8, cube, np.nan))
    line = "fit gaps.npy --missing nan"
    chosen = run.json(f"{line} --max-error 2% -o fit.npz")
    assert chosen["rank"] == [3, 3, 2]
    assert 0.005 < chosen["held_out_error"] < 0.02
    assert "held-out error" in run(f"{line} --rank 2 --holdout 20%").out
    for options in ("--rank 2 --holdout 0", "--init fit.npz"):
        assert run.json(f"{line} {options}")["held_out_error"] is None
    assert run.json("fit x.npy --rank 3,3,2 --holdout 0.1")["held_out_error"] < 0.02
    assert "has seen every entry" in run.error(f"{line} --init fit.npz --holdout 0.1")


def test_a_huge_matrix_is_never_filled_in(run):
    n, rows, columns = 200_000, [0, 7, 199_999], [199_999, 5, 9]
    matrix = scipy.sparse.coo_array(([4.0, 3, 1], (rows, columns)), (n, n))  # 320 GB if dense
    scipy.sparse.save_npz("x.npz", matrix.tocsr())
    scipy.io.savemat("x.mat", {"x": matrix})
    tensor = torch.sparse_coo_tensor([rows, columns], matrix.data, (n, n), check_invariants=True)
    torch.save({"counts": tensor}, "x.pt")
    Path("x.tns.gz").write_bytes(gzip.compress(b"1 200000 4\n8 6 3\n200000 10 1\n"))
    for name in ("x.npz", "x.mat", "x.pt", "x.tns.gz"):
        record = run.json(f"fit {name} --rank 2 -o fit.npz --force")
        assert (record["shape"], record["stored"]) == ([n, n], 3)
        assert record["relative_error"] == pytest.approx(26**-0.5)
        assert "sparse" in run(f"info {name}").out
    assert_allclose(tp.io.load_fit("fit.npz").at([rows, columns]), [4, 3, 0], atol=1e-6)
    assert "--missing unstored" in run.error("fit x.npz --rank 2 --holdout 0.1")
    assert "it is sparse" in run.error("fit x.npz --model orthogonal-cp --rank 2")


def test_the_plot_of_a_very_sparse_tensor(run):
    Path("x.tns").write_text("1 1 1 4\n20 30 40 3\n5 6 7 1\n")
    run.json("fit x.tns --rank 2 --plot x.png")
    assert all(band.std() > 0.05 for band in np.array_split(matplotlib.image.imread("x.png"), 3))
