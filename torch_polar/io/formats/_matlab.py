"""MATLAB files of every version, with MATLAB's axis order and its names for nested entries."""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from ..arrays import (
    MAX_ORDER,
    Branch,
    Entry,
    Listing,
    Other,
    Refusal,
    Spans,
    StoredTensor,
    check_nesting,
    explain,
    flatten,
    from_scipy,
    numeric,
    require_memory,
    sparse,
)
from ._hdf5_access import children, dataset_entry, objection, open_file
from ._mat5_check import check_mat5

_OPAQUE = Other("a MATLAB object that only MATLAB can decode; save double(X) instead")
_MOST_BYTES = 2**31
_MOST_FAULTS = 16


def scan(path: Path) -> Listing:
    def classify(node: Any) -> Entry | Branch:
        if scipy.sparse.issparse(node):
            return from_scipy(path, node.shape, node.dtype, lambda: node)
        if not isinstance(node, np.ndarray) or isinstance(node, MatlabOpaque | MatlabFunction):
            return _OPAQUE
        if node.dtype.names:
            fields = {name: node[name].ravel(order="F") for name in node.dtype.names}
            kind = getattr(node, "classname", "")
            return _struct(id(node), kind, fields, classify)
        if node.dtype.kind == "O":
            return _cell(id(node), node.ravel(order="F"))
        if node.dtype.kind == "U" and node.size == 1:
            return Other("text", str(node.item()))
        return numeric(path, node.shape, node.dtype, node.__getitem__, streams=False)

    size = path.stat().st_size
    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        if version == 2:
            return _scan_hdf5(path)
        if version == 1:
            return _each_variable(_load_mat5(file, size), classify)
    require_memory(3 * size)
    return _each_variable(_load(path.read_bytes()), classify)


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    _check_size(math.prod(tensor.shape) * tensor.dtype.itemsize)
    write_named(path, {"tensor": tensor[...]})


def write_named(path: Path, arrays: Mapping[str, Any]) -> None:
    _check_size(max(np.asarray(array).nbytes for array in arrays.values()))
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays)


def _check_size(size: int) -> None:
    if size >= _MOST_BYTES:
        raise Refusal("a .mat variable must be under 2 GB; write another format")


def _load(data: bytes) -> list[tuple[str, Any]]:
    """Reading from memory cannot allocate more than there is, whatever a header says."""
    variables = scipy.io.loadmat(io.BytesIO(data))
    return [(name, value) for name, value in variables.items() if not name.startswith("__")]


def _load_mat5(file: BinaryIO, size: int) -> Iterator[tuple[str, Any]]:
    """SciPy gets each variable as a file of its own, so that a bad one costs no other."""
    file.seek(0)
    header = file.read(128)
    for number, (name, start, length, fault) in enumerate(check_mat5(file, size), 1):
        if name == "":  # the workspace of function handles and objects
            continue
        name = name or f"variable {number}"
        try:
            if fault:
                raise Refusal(fault)
            file.seek(start)
            yield from ((name, value) for _, value in _load(header + file.read(length)))
        except Exception as error:
            yield name, error


def _each_variable(
    variables: Iterable[tuple[str, Any]], classify: Callable[[Any], Entry | Branch]
) -> Listing:
    """A variable that cannot be read becomes an entry that says why, unless none can be read."""
    found: Listing = []
    faults: list[str] = []
    for count, (name, node) in enumerate(variables):
        try:
            if isinstance(node, Exception):
                raise node
            found += flatten(Branch(None, [(f".{name}", node)]), classify)
        except Exception as error:
            faults.append(explain(error))
            found.append(((f".{name}",), Other(f"unreadable: {faults[-1]}", withheld=True)))
        check_nesting(0, max(count, len(found)))
        if len(faults) > _MOST_FAULTS:
            raise Refusal(faults[0])
    if faults and len(faults) == len(found):
        raise Refusal(faults[0])
    return found


def _scan_hdf5(path: Path) -> Listing:
    """Version 7.3: structs are groups, and cells are arrays of references."""

    def targets(node: Any) -> list[Any]:
        check_nesting(0, node.size)
        return list(node[()].ravel())  # C order here is MATLAB's order there

    def refers(node: Any) -> bool:
        return not objection(node) and h5py.check_ref_dtype(node.dtype) is h5py.Reference

    def classify(node: Any) -> Entry | Branch:
        node = file[node] if isinstance(node, h5py.Reference) else node
        if isinstance(node, Other):
            return node
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if kind == "function_handle" or node.attrs.get("MATLAB_object_decode") == 3:
            return _OPAQUE
        if isinstance(node, h5py.Group):
            members = {name: child for name, child in children(node) if not name.startswith("#")}
            if "MATLAB_sparse" in node.attrs:
                parts = {name: dataset_entry(path, child) for name, child in members.items()}
                return _compressed_columns(path, int(node.attrs["MATLAB_sparse"]), parts)
            # A field of a struct array is an array of references with no class of its own.
            fields = {
                name: targets(child)
                if refers(child) and "MATLAB_class" not in child.attrs
                else [child]
                for name, child in members.items()
            }
            return _struct(node.id, kind, fields, classify)
        if kind == "char" or node.attrs.get("MATLAB_empty"):
            return Other("text" if kind == "char" else "an empty array")
        if refers(node):
            return _cell(node.id, targets(node))
        return dataset_entry(path, node, transposed=True)

    with open_file(path) as file:
        return _each_variable((x for x in children(file) if not x[0].startswith("#")), classify)


def _cell(identity: Any, items: Iterable[Any]) -> Branch:
    return Branch(identity, ((f"{{{i}}}", item) for i, item in enumerate(items, 1)))


def _struct(
    identity: Any, kind: str, fields: dict[str, Any], classify: Callable[[Any], Entry | Branch]
) -> Entry | Branch:
    """A struct or object, whose ``fields`` hold one value for each element of the array."""
    single = all(len(values) == 1 for values in fields.values())
    wanted = {"tensor": ("size", "data"), "sptensor": ("size", "subs", "vals")}.get(kind, ())
    if wanted and single and set(wanted) <= set(fields):
        # One level only: an object whose field is the object itself must not recurse for ever.
        nodes = [fields[name][0] for name in wanted]
        parts = [classify(node) for node in nodes if not isinstance(node, h5py.Group)]
        arrays = [part for part in parts if isinstance(part, StoredTensor)]
        if len(arrays) == len(wanted) and np.prod(arrays[0].shape) <= MAX_ORDER:
            shape = tuple(int(n) for n in arrays[0][...].ravel())
            return _dense(shape, arrays[1]) if kind == "tensor" else _scattered(shape, *arrays[1:])
    steps = (
        (f".{name}" if single else f"({i}).{name}", value)
        for name, values in fields.items()
        for i, value in enumerate(values, 1)
    )
    return Branch(identity, steps)


def _dense(shape: tuple[int, ...], data: StoredTensor) -> StoredTensor:
    """A Tensor Toolbox ``tensor``. MATLAB drops trailing modes of size 1, which ``shape`` keeps."""
    extra = len(shape) - data.ndim
    if extra <= 0 or shape != data.shape + (1,) * extra:
        return data

    def fetch(at: Spans) -> np.ndarray:
        part = data[at[: data.ndim]]
        return part.reshape(part.shape + (1,) * extra)[(slice(None),) * data.ndim + at[data.ndim :]]

    order = data._order and (*range(len(shape) - 1, data.ndim - 1, -1), *data._order)
    return replace(data, shape=shape, _fetch=fetch, _order=order)


def _scattered(shape: tuple[int, ...], subscripts: StoredTensor, values: StoredTensor) -> Entry:
    """A Tensor Toolbox ``sptensor``: one row of subscripts, counted from 1, for each value."""

    def load() -> tuple[np.ndarray, np.ndarray]:
        return subscripts[...].astype(np.int64).reshape(-1, len(shape)).T - 1, values[...].ravel()

    return sparse(values.path, shape, values.dtype, load)


def _compressed_columns(path: Path, rows: int, parts: dict[str, Entry]) -> Entry:
    values, indices, starts = (parts.get(name) for name in ("data", "ir", "jc"))
    if not (
        isinstance(values, StoredTensor)
        and isinstance(indices, StoredTensor)
        and isinstance(starts, StoredTensor)
    ):
        return Other("a sparse matrix with no values")
    shape = (rows, starts.shape[0] - 1)

    def build() -> Any:
        return scipy.sparse.csc_array((values[...], indices[...], starts[...]), shape)

    return from_scipy(path, shape, values.dtype, build)
