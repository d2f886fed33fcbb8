"""MATLAB files of every version, with MATLAB's axis order and its names for nested entries."""

import io
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from ._hdf5 import children, dataset_entry, objection, open_file
from ._limits import MAX_ORDER, check_nesting, damaged, require_memory
from ._mat5_check import check_mat5
from ._stored import Entry, Other, StoredTensor, numeric
from ._tree import Branch, Route, flatten

_OPAQUE = Other("a MATLAB object that only MATLAB can decode; save double(X) instead")


def scan_mat(path: Path) -> list[tuple[Route, Entry]]:
    size = path.stat().st_size
    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        if version == 2:
            return _scan_hdf5(path)
        if version == 1:
            check_mat5(file, size)
            variables = scipy.io.loadmat(file)
        else:
            require_memory(3 * size)
            # Reading from memory cannot allocate more than there is, whatever a header says.
            variables = scipy.io.loadmat(io.BytesIO(path.read_bytes()))

    def classify(node: Any) -> Entry | Branch:
        if scipy.sparse.issparse(node):
            return _sparse(path, node.shape, node.dtype, lambda: node)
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

    named = [(f".{name}", value) for name, value in variables.items() if not name.startswith("__")]
    return flatten(Branch(path, named), classify)


def _scan_hdf5(path: Path) -> list[tuple[Route, Entry]]:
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
        return flatten(file, classify)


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

    def fetch(at: tuple[slice, ...]) -> np.ndarray:
        part = data[at[: data.ndim]]
        return part.reshape(part.shape + (1,) * extra)[(slice(None),) * data.ndim + at[data.ndim :]]

    return replace(data, shape=shape, _fetch=fetch)


def _scattered(shape: tuple[int, ...], subscripts: StoredTensor, values: StoredTensor) -> Entry:
    """A Tensor Toolbox ``sptensor``: one row of subscripts, counted from 1, for each value."""
    if any(n < 0 for n in shape):
        raise damaged(f"a sparse tensor has the shape {shape}")

    def fetch(at: tuple[slice, ...]) -> np.ndarray:
        dense = np.zeros(shape, values.dtype)
        rows = subscripts[...].astype(np.int64).reshape(-1, len(shape)) - 1
        dense.flat[np.ravel_multi_index(tuple(rows.T), shape)] = values[...].ravel()
        return dense[at]

    return numeric(values.path, shape, values.dtype, fetch, streams=False)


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

    return _sparse(path, shape, values.dtype, build)


def _sparse(path: Path, shape: Any, dtype: np.dtype, build: Callable[[], Any]) -> Entry:
    def fetch(at: tuple[slice, ...]) -> np.ndarray:
        matrix = build()
        if matrix.format == "csc":  # a bad index would be written out of bounds
            if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
                raise damaged("the columns of a sparse matrix are out of order")
            matrix.check_format(full_check=True)
        return matrix.toarray()[at]

    return numeric(path, shape, dtype, fetch, streams=False)
