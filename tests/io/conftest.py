import re

import h5py
import hdf5storage
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import torch

from torch_polar.io import read_tensor


def _tensor(array):
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def _hdf5(path, array):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/x", data=array, compression="gzip")
        file["run/unit"] = "mV"


# Each writes one array, beside scalars and strings where the format has room for them.
WRITERS = {
    "plain.npy": np.save,
    "stored.npz": lambda path, x: np.savez(path, x=x, unit="mV", rate=250),
    "packed.npz": lambda path, x: np.savez_compressed(path, x=x, ticks=np.arange(4)),
    "bare.pt": lambda path, x: torch.save(_tensor(x), path),
    "nested.ckpt": lambda path, x: torch.save({"a": [{"x": _tensor(x)}], "epoch": 3}, path),
    "legacy.pth": lambda path, x: torch.save(
        {"x": _tensor(x)}, path, _use_new_zipfile_serialization=False
    ),
    "x.safetensors": lambda path, x: safetensors.numpy.save_file({"x": x.copy("C")}, path),
    "v6.mat": lambda path, x: scipy.io.savemat(path, {"s": {"x": x, "unit": "mV"}, "n": 3}),
    "v7.mat": lambda path, x: scipy.io.savemat(path, {"x": x}, do_compression=True),
    "v73.mat": lambda path, x: hdf5storage.savemat(
        str(path), {"s": {"x": x, "unit": "mV"}, "n": 3.0}, store_python_metadata=False
    ),
    "x.h5": _hdf5,
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    """Saves an array in one of the formats, and returns the path."""

    def save(array):
        path = tmp_path / request.param
        path.unlink(missing_ok=True)
        WRITERS[request.param](path, array)
        return path

    return save


@pytest.fixture
def cube():
    return np.arange(60.0).reshape(3, 4, 5)


@pytest.fixture
def refusal():
    """The one line with which a file is refused."""

    def message(path, key=None, **options):
        with pytest.raises(ValueError, match=re.escape(path.name)) as caught:
            read_tensor(path, key, **options)
        assert str(caught.value).isprintable()
        return str(caught.value)

    return message
