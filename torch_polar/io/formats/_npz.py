"""NumPy's .npz archives, and the sparse arrays that SciPy and pydata/sparse save in them."""

import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ..._coordinates import as_text
from ..arrays import (
    MAX_EXPANSION,
    MAX_ORDER,
    Branch,
    Entry,
    Listing,
    Other,
    Refusal,
    Spans,
    StoredTensor,
    damaged,
    flatten,
    from_scipy,
    name_of,
    numeric,
    single,
    sparse,
)
from ._npy import read_header

_COMPRESSED = ("data", "indices", "indptr")
_SCIPY_PARTS = dict.fromkeys(("csr", "csc", "bsr"), _COMPRESSED) | {"dia": ("data", "offsets")}


def scan(path: Path) -> Listing:
    with zipfile.ZipFile(path) as archive:
        check_archive(archive, path)
        members = [(f".{info.filename.removesuffix('.npy')}", info) for info in archive.infolist()]
        found = flatten(Branch(path, members), lambda info: _member(path, archive, info))
    whole = _sparse_array(path, {name_of(route): entry for route, entry in found})
    return single(whole) if whole else found


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    write_named(path, {"tensor": tensor[...]})


def write_named(path: Path, arrays: Mapping[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)


def check_archive(archive: zipfile.ZipFile, path: Path) -> None:
    """Refuse a zip file whose members claim more than it can hold."""
    if sum(info.compress_size for info in archive.infolist()) > path.stat().st_size:
        raise damaged("its members claim more data than the archive holds")
    for info in archive.infolist():
        # Python unpacks the other methods with no bound on the output.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Refusal("it is compressed with a method other than deflate; save it again")
        expansion = MAX_EXPANSION if info.compress_type == zipfile.ZIP_DEFLATED else 1
        if info.file_size > expansion * info.compress_size:
            raise damaged(f"{info.filename} claims more data than the archive holds")


def _member(path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Entry:
    if not info.filename.endswith(".npy"):
        return Other("not an array")
    with archive.open(info) as file:
        header = read_header(file, info.file_size)
    stored = info.compress_type == zipfile.ZIP_STORED

    def read() -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(info) as file:
            return npy.read_array(file, allow_pickle=False)

    def fetch(at: Spans) -> np.ndarray:
        # A whole read goes through the zip library, which checks the checksum.
        if not stored or at == tuple(slice(0, n, 1) for n in header.shape):
            return read()[at]
        with path.open("rb") as file:
            file.seek(info.header_offset + 26)
            name_length, extra_length = struct.unpack("<HH", file.read(4))
            member: Any = header.entry(path, file.tell() + name_length + extra_length)
        return member[at]

    if header.dtype.kind in "US" and header.shape == () and info.file_size < 4096:
        with archive.open(info) as file:
            return Other("text", as_text(npy.read_array(file, allow_pickle=False)))
    return numeric(path, header.shape, header.dtype, fetch, streams=stored, order=header.order)


def _sparse_array(path: Path, entries: Mapping[str, Entry]) -> Entry | None:
    """The one array that the members make up, if they are the parts of a sparse one."""
    parts = {name: x for name, x in entries.items() if isinstance(x, StoredTensor)}
    layout = getattr(entries.get("format"), "text", None)
    if set(entries) == {"coords", "data", "shape", "fill_value"} == set(parts):
        if parts["fill_value"][...].any():
            raise Refusal("it is a sparse array whose fill value is not 0; save it dense")
        layout = "coo"
    if layout not in ("coo", *_SCIPY_PARTS) or not {"data", "shape"} <= set(parts):
        return None
    listed = ("data", "coords") if "coords" in parts else ("data", "row", "col")
    names = _SCIPY_PARTS.get(str(layout), listed)
    if not {"shape", *names} <= set(parts) or parts["shape"].shape > (MAX_ORDER,):
        raise damaged(f"a part of its sparse {layout} array is missing")
    shape, dtype = tuple(parts["shape"][...].tolist()), parts["data"].dtype

    def listing() -> tuple[np.ndarray, np.ndarray]:
        return np.vstack([parts[name][...] for name in names[1:]]), parts["data"][...]

    def build() -> Any:
        import scipy.sparse

        kind = getattr(scipy.sparse, f"{layout}_array")
        return kind(tuple(parts[name][...] for name in names), shape)

    if layout == "coo":
        return sparse(path, shape, dtype, listing)
    return from_scipy(path, shape, dtype, build)
