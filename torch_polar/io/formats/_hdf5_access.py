"""h5py, guarded: links and datasets that lead to other files are never followed."""

import io
import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._coordinates import as_text
from ..arrays import (
    Entry,
    Other,
    Refusal,
    Spans,
    chunk_order,
    numeric,
    optional,
    overstated,
    require_memory,
)


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise Refusal("another program is writing to it; close it there first") from None


class Output(io.FileIO):
    """A file for HDF5 to write, which hears of a full disk only once it has been closed.

    HDF5 cannot recover from a write that fails, and may crash when it closes the file.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *details: Any) -> None:
        self.close()
        if self.failure:
            raise self.failure


def children(group: h5py.Group, where: str = "") -> Iterator[tuple[str, Any]]:
    """The members of the group at the key ``where``.

    A soft link may pass through another file, so HDF5 is never asked to follow it. Its target
    is only a key, to be looked up among the entries that were listed.
    """
    for raw in group.id:
        name = raw.decode(errors="backslashreplace")
        if b"/" in raw:  # would be resolved as a path, links included
            yield name, Other("a member with an invalid name")
        elif (kind := group.id.links.get_info(raw).type) == h5py.h5l.TYPE_HARD:
            yield name, group[raw]
        elif kind == h5py.h5l.TYPE_SOFT:
            value = group.id.links.get_val(raw).decode(errors="backslashreplace")
            target = posixpath.normpath(posixpath.join("/", where, value)).lstrip("/")
            yield name, Other(f"a link to /{target}", target=target)
        else:
            external = kind == h5py.h5l.TYPE_EXTERNAL
            named = f", {as_text(group.id.links.get_val(raw)[0])[:200]}" if external else ""
            text = f"a link to another file{named}, which is not followed; name that file"
            yield name, Other(text, withheld=True)


def objection(node: Any) -> Other | None:
    """Why a node's data must not be read, if there is a reason."""
    if not isinstance(node, h5py.Dataset):
        return Other("not an array")
    # Before the shape is asked for: the shape of a virtual dataset can depend on its sources.
    if node.is_virtual or node.external:
        text = "a dataset kept in other files, which are not opened; name those files"
        return Other(text, withheld=True)
    if node.shape is None:
        return Other("a dataset with no values")
    held = min(node.id.get_storage_size(), node.file.id.get_filesize())
    if claim := overstated(node.nbytes, held):
        return Other(f"a dataset that {claim}", withheld=True)
    return None


def read_part(dataset: h5py.Dataset, at: Any) -> np.ndarray:
    """Read from a dataset to which there is no `objection`, through whatever filters it has."""
    if dataset.chunks:
        require_memory(math.prod(dataset.chunks) * dataset.dtype.itemsize, "use smaller chunks")
    try:
        return np.asarray(dataset[at])
    except OSError:
        if not (missing := _missing_filter(dataset)):
            raise
    optional("hdf5plugin", f"its compression filter {missing}")  # registers them as it loads
    if missing := _missing_filter(dataset):
        raise Refusal(
            f"it is compressed with the filter {missing}, which neither h5py nor hdf5plugin has; "
            "put that plugin in HDF5_PLUGIN_PATH, or rewrite the file with h5repack -f GZIP=4"
        )
    return np.asarray(dataset[at])


def _missing_filter(dataset: h5py.Dataset) -> str | None:
    properties = dataset.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"{as_text(name).partition(';')[0][:40]} ({code})".strip()
    return None


def dataset_entry(path: Path, node: Any, *, transposed: bool = False) -> Entry:
    """The entry of a dataset. MATLAB stores its arrays ``transposed``: with the modes reversed."""
    if refused := objection(node):
        return refused
    if h5py.check_string_dtype(node.dtype):
        return Other("text")
    # h5py itself joins fields named r and i.
    paired = [name.lower() for name in node.dtype.names or ()] == ["real", "imag"]
    paired = paired and all(node.dtype[i].kind in "iuf" for i in range(2))
    dtype = np.result_type(node.dtype[0], np.complex64) if paired else node.dtype
    order = slice(None, None, -1 if transposed else 1)
    reference = node.ref

    def fetch(at: Spans) -> np.ndarray:
        with open_file(path) as file:
            part = read_part(file[reference], at[order])
        if paired:
            pairs, part = part, np.empty(part.shape, dtype)
            part.real, part.imag = (pairs[name] for name in pairs.dtype.names or ())
        return part.T if transposed else part

    modes = [range(node.ndim)[order][mode] for mode in chunk_order(node.shape, node.chunks)]
    return numeric(path, node.shape[order], dtype, fetch, streams=True, order=modes)
