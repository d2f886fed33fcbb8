"""Writing arrays, whole or not at all."""

import errno
import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._atomic import writing
from .._text import size_text
from ._formats import format_of
from ._limits import Refusal, require_memory

_SLAB_BYTES = 2**26
_MAT_BYTES = 2**31


def write_arrays(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write named NumPy arrays to a .npz or .mat file."""
    with writing(path, overwrite) as temporary, temporary.open("wb") as file:
        if format_of(path) == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            _check_mat(max(np.asarray(array).nbytes for array in arrays.values()))
            scipy.io.savemat(file, arrays)


def write_tensor(
    path: Path,
    shape: tuple[int, ...],
    dtype: torch.dtype,
    rows: Callable[[slice], torch.Tensor],
    *,
    overwrite: bool,
) -> None:
    """Write the tensor whose slices along the first mode ``rows`` computes, named ``tensor``.

    A .npy or HDF5 file is written slab by slab, so it may be larger than memory.
    """
    kind, size = format_of(path), math.prod(shape) * dtype.itemsize
    if size > (free := shutil.disk_usage(path.resolve().parent).free):
        cause = f"the tensor takes {size_text(size)} and the disk has {size_text(free)} free"
        raise OSError(errno.ENOSPC, cause, str(path))
    if kind in (".npy", ".h5"):
        step = max(1, _SLAB_BYTES * shape[0] // size)
        require_memory(2 * step * size // shape[0], "rebuild parts with fit.to_tensor(index)")
        spans = (slice(start, start + step) for start in range(0, shape[0], step))
        slabs = ((span, rows(span).contiguous().numpy(force=True)) for span in spans)
        element = torch.empty(0, dtype=dtype).numpy().dtype
        with writing(path, overwrite) as temporary:
            (_stream_npy if kind == ".npy" else _stream_hdf5)(temporary, shape, element, slabs)
        return
    require_memory(2 * size)
    if kind == ".mat":
        _check_mat(size)
    tensor = rows(slice(None)).resolve_conj().contiguous()
    if kind in (".npz", ".mat"):
        return write_arrays(path, {"tensor": tensor.numpy()}, overwrite=overwrite)
    if kind == ".safetensors" and dtype == torch.complex128:
        raise Refusal("safetensors has no complex128 type; write .npy or .pt instead")
    with writing(path, overwrite) as temporary:
        if kind == ".safetensors":
            import safetensors.torch

            safetensors.torch.save_file({"tensor": tensor}, temporary)
        else:
            with temporary.open("wb") as file:
                torch.save(tensor, file)


def _check_mat(size: int) -> None:
    if size >= _MAT_BYTES:
        raise Refusal("a .mat variable must be under 2 GB; write another format")


def _stream_npy(path: Path, shape: tuple[int, ...], dtype: np.dtype, slabs: Iterator[Any]) -> None:
    # Plain writes: with a mapped file, a full disk is a signal and not an error.
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _, slab in slabs:
            file.write(slab.data)


def _stream_hdf5(path: Path, shape: tuple[int, ...], dtype: np.dtype, slabs: Iterator[Any]) -> None:
    import h5py

    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        dataset = file.create_dataset("tensor", shape, dtype)
        for span, slab in slabs:
            dataset[span] = slab
