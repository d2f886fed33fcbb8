"""NetCDF: version 3 through SciPy, and version 4 as the HDF5 that it is.

Unidata's library is not used to read, since it follows links to other files and takes a
truncated file's missing bytes for zeros.
"""

import io
import posixpath
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._compat import netcdf_attributes, netcdf_reader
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
)
from . import _cf, _hdf5
from ._cf_origin import Dataset, Variable
from ._cf_plan import Plan, for_hdf5, parts, plan, take_fill
from ._hdf5_access import Output

_MOST_HEADER_BYTES = 2**24
_SUBSTITUTES = {"bool": "int8", "float16": "float32", "object": h5py.string_dtype()}


def scan(path: Path) -> Listing:
    with path.open("rb") as raw:
        signature = raw.read(4)
    if not signature.startswith(b"CDF"):
        return _hdf5.scan(path)
    if signature == b"CDF\5":
        raise Refusal(
            "it is NetCDF's CDF-5 variant, which is not read; convert it with nccopy -k nc4"
        )
    auxiliary: set[str] = set()

    def classify(name: str) -> Entry:
        found = file.variables[name]
        attributes = netcdf_attributes(found)
        auxiliary.update(_cf.helpers(name, attributes, found.dimensions == (name,)))
        dtype = found.data.dtype
        if dtype.name in _cf.DEFAULT_FILLS:
            attributes.setdefault("_FillValue", _cf.DEFAULT_FILLS[dtype.name])

        def fetch(at: Spans) -> np.ndarray:
            with _open(path) as again:
                return np.array(again.variables[name].data[at])

        entry = numeric(path, found.data.shape, dtype, fetch, streams=True)
        return _cf.variable(entry, name, name, attributes, lambda: _dataset(path))

    with _open(path) as file:
        listing = flatten(Branch(path, [(f"/{name}", name) for name in file.variables]), classify)
    return _cf.mark_auxiliary(listing, auxiliary)


def write(path: Path, tensor: StoredTensor, suffix: str) -> list[str]:
    h5netcdf = optional("h5netcdf", "writing NetCDF")
    if tensor.dtype.kind == "c":
        raise Refusal("NetCDF has no complex type; write .h5 or .npy instead")
    laid = plan(tensor)
    with Output(path) as raw, h5netcdf.File(raw, "w") as file:
        groups = {key: file.create_group(key) if key else file for key in laid.groups}
        for key, attributes in laid.groups.items():
            _set_attributes(groups[key], attributes, laid.left_out)
        _define_dimensions(groups, laid)
        for key, dimensions, attributes, values, _ in (*laid.others, laid.tensor):
            if values.dtype.kind == "c":
                laid.left_out.append(f"its variable {key}")
                continue
            group, name = posixpath.split(key)
            dtype = np.dtype(_SUBSTITUTES.get(values.dtype.name, values.dtype))
            fill = take_fill(attributes, dtype)
            created = groups[group].create_variable(name, dimensions, dtype, fillvalue=fill)
            _set_attributes(created, attributes, laid.left_out)
            for span, slab in parts(values):
                created[span] = slab
    return laid.left_out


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
def _open(path: Path) -> Iterator[Any]:
    """A NetCDF 3 file, whose variables are views of the mapped file."""
    # Views may outlive the block. The mapping then goes when they do, which SciPy warns of.
    with warnings.catch_warnings(), _Header(path) as raw:
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with netcdf_reader()(raw, mmap=True) as file:
            yield file


@contextmanager
def _dataset(path: Path) -> Iterator[Dataset]:
    def find(key: str) -> Variable | None:
        if (found := file.variables.get(key)) is None:
            return None
        names, data = found.dimensions, found.data
        own = [getattr(file.variables.get(name), "dimensions", ())[:1] == (name,) for name in names]
        scales = [name if is_scale else None for name, is_scale in zip(names, own, strict=True)]
        layout = {"unlimited": [name for name in names if file.dimensions[name] is None]}
        attributes = netcdf_attributes(found)
        return Variable(data.shape, data.dtype, attributes, names, scales, data.copy, layout)

    with _open(path) as file:
        yield Dataset(find, lambda _: file.global_attributes)


def _define_dimensions(groups: dict[str, Any], laid: Plan) -> None:
    """Each in the group of its coordinates, unless a variable outside that group has it."""
    variables = [laid.tensor, *laid.others]
    for name, size in laid.sizes.items():
        users = [posixpath.dirname(x.key) for x in variables if name in x.dimensions]
        group = groups[posixpath.commonpath(users)]
        unlimited = name in laid.layout.get("unlimited", ())
        group.dimensions[name] = None if unlimited else size
        if unlimited:
            group.resize_dimension(name, size)


def _set_attributes(node: Any, attributes: dict[str, Any], lost: list[str]) -> None:
    for name, value in for_hdf5(attributes).items():
        if name in ("CLASS", "NAME") or "/" in name or np.iscomplexobj(value):
            lost.append(f"its attribute {name}")
        elif isinstance(value, str):  # as characters, which is what older programs read
            node.attrs[name] = np.bytes_(value) if value and value.isascii() else value
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            node.attrs[name] = np.array(value, h5py.string_dtype())
        else:
            numbers = np.ravel(value)
            node.attrs[name] = numbers.astype(_SUBSTITUTES.get(numbers.dtype.name, numbers.dtype))
