"""Streamed and sharded fits equal the fit in memory."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from tensors import DOUBLE, low_rank, true_error

import torch_polar as tp

MEMORY = 200_000


class Watched:
    """An array that remembers its largest read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.largest = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        self.largest = max(self.largest, self.array[index].nbytes)
        return self.array[index]


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("modes", [None, (1, 2), (0, 2)])
@pytest.mark.parametrize("masked", [False, True])
def test_streamed_fit(dtype, modes, masked):
    x = low_rank((61, 30, 25), (4, 4, 4), 0.1, dtype)
    options = {"modes": modes, "gtol": 1e-9, "mask": torch.rand(x.shape) > 0.1 if masked else None}
    watched = Watched(x.numpy())
    fit, whole = tp.tucker(watched, 4, memory=MEMORY, **options), tp.tucker(x, 4, **options)
    assert watched.largest <= MEMORY / 4
    torch.testing.assert_close(list(fit), list(whole), atol=1e-6, rtol=0)
    assert fit.relative_error == pytest.approx(whole.relative_error)


def test_files_stream(tmp_path):
    x = (low_rank((61, 30, 25), (4, 3, 2), 0.1) * 1e4).round()
    np.save(tmp_path / "c.npy", x.numpy().astype(">i4"))
    np.save(tmp_path / "f.npy", np.asfortranarray(x))
    expected = tp.tucker(x, (4, 3, 2)).relative_error
    with h5py.File(tmp_path / "x.h5", "w") as file:
        arrays = [np.load(tmp_path / name, mmap_mode="r") for name in ("c.npy", "f.npy")]
        for array in [*arrays, file.create_dataset("x", data=x.numpy())]:
            for memory in (None, MEMORY):
                fit = tp.tucker(array, (4, 3, 2), memory=memory)
                assert true_error(x, fit) == pytest.approx(expected, rel=1e-4)
            assert tp.tucker(array, max_error=0.102, memory=MEMORY).rank == (4, 3, 2)


@pytest.mark.parametrize("modes", [None, (1, 2)])
def test_streamed_exact_fit_at_an_extreme_scale(modes):
    x = low_rank((61, 30, 25), (4, 4, 4)).float() * 1e25
    fit = tp.tucker(x, 4, modes=modes, memory=MEMORY // 4)
    assert max(fit.relative_error, true_error(x, fit)) < 2e-6


def test_two_processes():
    script = Path(__file__).with_name("sharded_fits.py")
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--nnodes=1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run([*launch, script], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("all equal") == 2
