"""NumPy's .npy files."""

import io
import math
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from ..._text import size_text
from ..arrays import Entry, Listing, StoredTensor, damaged, mapped, single, slabs


class Header(NamedTuple):
    shape: tuple[int, ...]
    order: tuple[int, ...]
    dtype: np.dtype
    length: int

    def entry(self, path: Path, start: int = 0) -> Entry:
        """The array of the .npy file that begins ``start`` bytes into ``path``."""
        return mapped(path, self.shape, self.dtype, start + self.length, self.order)


def scan(path: Path) -> Listing:
    with path.open("rb") as file:
        return single(read_header(file, path.stat().st_size).entry(path))


def read_header(file: IO[bytes], size: int) -> Header:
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
    return Header(shape, tuple(range(len(shape)))[:: -1 if fortran else 1], dtype, start.tell())


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    # Plain writes: with a mapped file, a full disk is a signal and not an error.
    with path.open("wb") as file:
        header = {"descr": tensor.dtype.str, "fortran_order": False, "shape": tensor.shape}
        npy.write_array_header_1_0(file, header)
        for _, slab in slabs(tensor):
            file.write(slab.data)
