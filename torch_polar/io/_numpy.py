"""NumPy's .npy and .npz files."""

import io
import math
import struct
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from .._text import size_text
from ._limits import MAX_EXPANSION, Refusal, damaged
from ._stored import Entry, Other, numeric
from ._tree import Branch, Route, flatten


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    length: int

    def map(self, path: Path, start: int = 0) -> np.ndarray:
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        offset = start + self.length
        return np.memmap(path, self.dtype, "r", offset, self.shape, "F" if self.fortran else "C")


def scan_npy(path: Path) -> list[tuple[Route, Entry]]:
    with path.open("rb") as file:
        header = _read_header(file, path.stat().st_size)
    entry = numeric(
        path,
        header.shape,
        header.dtype,
        lambda at: header.map(path)[at],
        streams=True,
        fortran=header.fortran,
    )
    return flatten(entry, lambda node: node)


def scan_npz(path: Path) -> list[tuple[Route, Entry]]:
    with zipfile.ZipFile(path) as archive:
        check_archive(archive, path)
        members = [(f".{info.filename.removesuffix('.npy')}", info) for info in archive.infolist()]
        return flatten(Branch(path, members), lambda info: _member(path, archive, info))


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


def _read_header(file: IO[bytes], size: int) -> _Header:
    start = io.BytesIO(file.read(2**14))  # the header's own length is not to be trusted
    first = npy.read_magic(start) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        start
    )
    if any(n < 0 for n in shape):
        raise damaged(f"its header gives the shape {shape}")
    claimed, held = math.prod(shape) * dtype.itemsize, size - start.tell()
    if claimed > held and not dtype.hasobject:
        raise damaged(f"its header claims {size_text(claimed)} and it holds {size_text(held)}")
    return _Header(shape, fortran, dtype, start.tell())


def _member(path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Entry:
    if not info.filename.endswith(".npy"):
        return Other("not an array")
    with archive.open(info) as file:
        header = _read_header(file, info.file_size)
    stored = info.compress_type == zipfile.ZIP_STORED

    def read() -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(info) as file:
            return npy.read_array(file, allow_pickle=False)

    def fetch(at: tuple[slice, ...]) -> np.ndarray:
        # A whole read goes through the zip library, which checks the checksum.
        if not stored or at == tuple(slice(0, n, 1) for n in header.shape):
            return read()[at]
        with path.open("rb") as file:
            file.seek(info.header_offset + 26)
            name_length, extra_length = struct.unpack("<HH", file.read(4))
            return header.map(path, file.tell() + name_length + extra_length)[at]

    if header.dtype.kind == "U" and header.shape == () and info.file_size < 4096:
        with archive.open(info) as file:
            return Other("text", str(npy.read_array(file, allow_pickle=False)))
    return numeric(path, header.shape, header.dtype, fetch, streams=stored, fortran=header.fortran)
