"""HDF5 files. Links and datasets that lead to other files are never followed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._text import size_text
from ._limits import Refusal, require_memory
from ._stored import Entry, Other, numeric
from ._tree import Branch, Route, flatten

# Unwritten chunks read as a fill value, so a tiny file can declare any size.
_ALWAYS_BELIEVED = 2**26
_MAX_GROWTH = 10_000


def scan_hdf5(path: Path) -> list[tuple[Route, Entry]]:
    def classify(node: Any) -> Entry | Branch:
        if isinstance(node, h5py.Group):
            return Branch(node.id, ((f"/{name}", child) for name, child in children(node)))
        return dataset_entry(path, node)

    with open_file(path) as file:
        return flatten(file, classify)


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise Refusal("another program is writing to it; close it there first") from None


def children(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """The members of a group. A soft link is not followed, as it may pass through another file."""
    for raw in group.id:
        name = raw.decode(errors="backslashreplace")
        if b"/" in raw:  # would be resolved as a path, links included
            yield name, Other("a member with an invalid name")
        elif (kind := group.id.links.get_info(raw).type) == h5py.h5l.TYPE_HARD:
            yield name, group[raw]
        elif kind == h5py.h5l.TYPE_SOFT:
            target = group.id.links.get_val(raw).decode(errors="backslashreplace")
            yield name, Other(f"a link to {target}; name that instead")
        else:
            yield name, Other("a link to another file, which is not followed; name that file")


def objection(node: Any) -> Other | None:
    """Why a node's data must not be read, if there is a reason."""
    if not isinstance(node, h5py.Dataset):
        return Other("not an array")
    # Before the shape is asked for: the shape of a virtual dataset can depend on its sources.
    if node.is_virtual or node.external:
        return Other("a dataset kept in other files, which are not opened; name those files")
    if node.shape is None:
        return Other("a dataset with no values")
    held = min(node.id.get_storage_size(), node.file.id.get_filesize())
    if node.nbytes > max(_ALWAYS_BELIEVED, _MAX_GROWTH * held):
        return Other(f"a dataset that claims {size_text(node.nbytes)} and holds {size_text(held)}")
    return None


def dataset_entry(path: Path, node: Any, *, transposed: bool = False) -> Entry:
    """The entry of a dataset. MATLAB stores its arrays ``transposed``: with the modes reversed."""
    if refused := objection(node):
        return refused
    # h5py itself joins fields named r and i.
    paired = [name.lower() for name in node.dtype.names or ()] == ["real", "imag"]
    paired = paired and all(node.dtype[i].kind in "iuf" for i in range(2))
    dtype = np.result_type(node.dtype[0], np.complex64) if paired else node.dtype
    order = slice(None, None, -1 if transposed else 1)
    reference = node.ref

    def fetch(at: tuple[slice, ...]) -> np.ndarray:
        with open_file(path) as file:
            dataset = file[reference]
            if dataset.chunks:
                require_memory(int(np.prod(dataset.chunks)) * dtype.itemsize, "use smaller chunks")
            part = np.asarray(dataset[at[order]])
        if paired:
            pairs, part = part, np.empty(part.shape, dtype)
            part.real, part.imag = (pairs[name] for name in pairs.dtype.names or ())
        return part.T if transposed else part

    return numeric(path, node.shape[order], dtype, fetch, streams=True, fortran=transposed)
