"""NetCDF: version 3 through SciPy, and version 4 as the HDF5 that it is.

Unidata's library is not used to read, since it follows links to other files and takes a
truncated file's missing bytes for zeros.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._coordinates import Axis, Coordinates
from ..arrays import (
    Branch,
    Entry,
    Listing,
    Refusal,
    Spans,
    StoredTensor,
    damaged,
    flatten,
    numeric,
    optional,
    slabs,
)
from . import _cf, _hdf5
from ._hdf5_access import Output

_MOST_HEADER_BYTES = 2**24


def scan(path: Path) -> Listing:
    with path.open("rb") as file:
        signature = file.read(4)
    if not signature.startswith(b"CDF"):
        return _hdf5.scan(path)
    if signature == b"CDF\5":
        raise Refusal(
            "it is NetCDF's CDF-5 variant, which is not read; convert it with nccopy -k nc4"
        )
    auxiliary: set[str] = set()

    def classify(name: str) -> Entry:
        found = variables[name]
        attributes = dict(found._attributes)
        auxiliary.update(_cf.helpers(name, attributes, found.dimensions == (name,)))
        dtype = found.data.dtype
        if dtype.name in _cf.DEFAULT_FILLS:
            attributes.setdefault("_FillValue", _cf.DEFAULT_FILLS[dtype.name])

        def fetch(at: Spans) -> np.ndarray:
            with _variables(path) as again:
                return np.array(again[name].data[at])

        entry = numeric(path, found.data.shape, dtype, fetch, streams=True)
        return _cf.variable(entry, name, attributes, lambda: _axes(path, name))

    with _variables(path) as variables:
        listing = flatten(Branch(path, [(f"/{name}", name) for name in variables]), classify)
    return _cf.mark_auxiliary(listing, auxiliary)


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    h5netcdf = optional("h5netcdf", "writing NetCDF")
    if tensor.dtype.kind == "c":
        raise Refusal("NetCDF has no complex type; write .h5 or .npy instead")
    described = tensor.coordinates or Coordinates((Axis(),) * tensor.ndim)
    fallbacks = [*(f"mode_{mode}" for mode in range(tensor.ndim)), "tensor"]
    *dimensions, name = _cf.distinct_names([*described.names, described.name], fallbacks)
    dtype = {"bool": "int8", "float16": "float32"}.get(tensor.dtype.name, tensor.dtype)
    with Output(path) as raw, h5netcdf.File(raw, "w") as file:
        file.dimensions = dict(zip(dimensions, tensor.shape, strict=True))
        for dimension, axis in zip(dimensions, described.axes, strict=True):
            if axis.values:
                values = np.array(axis.values, h5py.string_dtype() if axis.labelled else None)
                created = file.create_variable(dimension, (dimension,), values.dtype, values)
                created.attrs.update(axis.attributes)
        fill = np.nan if tensor.has_gaps else None
        created = file.create_variable(name, tuple(dimensions), dtype, fillvalue=fill)
        created.attrs.update(described.attributes)
        for span, slab in slabs(tensor):
            created[span] = slab


class _Header(io.FileIO):
    """A file whose header cannot make SciPy allocate or loop without limit."""

    left = _MOST_HEADER_BYTES

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= self.left:
            raise damaged("its header is longer than any that is real")
        self.left -= size
        if len(data := super().read(size)) < size:
            raise damaged("its header is cut short")
        return data


@contextmanager
def _variables(path: Path) -> Iterator[dict[str, Any]]:
    """The variables of a NetCDF 3 file, as views of the mapped file."""
    from scipy.io import netcdf_file

    class Reader(netcdf_file):
        # SciPy makes the file's attributes its own, so one named "mode" or "fp" would derail it.
        def _read_gatt_array(self) -> None:
            self._read_att_array()

    # Views may outlive the block. The mapping then goes when they do, which SciPy warns of.
    with warnings.catch_warnings(), _Header(path) as raw:
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with Reader(raw, mmap=True) as file:
            yield file.variables


def _axes(path: Path, name: str) -> Iterator[Axis]:
    with _variables(path) as variables:
        for dimension, size in zip(variables[name].dimensions, variables[name].shape, strict=True):
            scale = variables.get(dimension)
            if scale is None or scale.dimensions[:1] != (dimension,):
                yield Axis(dimension)
            else:
                yield _cf.axis(dimension, size, scale.data, scale.data.copy, scale._attributes)
