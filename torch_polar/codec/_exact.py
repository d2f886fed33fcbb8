"""Entries that are stored as they are: gaps, infinities, and the few that would break a bound."""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._entropy import Reader, Writer
from ._errors import require


@dataclass(frozen=True, eq=False)
class Exact:
    """The entries ``values`` at the places where ``mask`` is true, in C order."""

    mask: np.ndarray
    values: np.ndarray

    @property
    def everywhere(self) -> bool:
        return len(self.values) == self.mask.size

    @cached_property
    def written(self) -> Writer:
        """Its part of a stream. A search writes many tiles that have the same gaps."""
        writer = Writer()
        writer.numbers(len(self.values))
        if not len(self.values):
            return writer
        if not self.everywhere:
            _write_mask(writer, self.mask)
        little = self.values.astype(self.values.dtype.newbyteorder("<"))
        planes = little.view(np.uint8).reshape(len(little), -1)
        same = (planes == planes[0]).all()
        data = planes[0].tobytes() if same else zlib.compress(planes.T.tobytes(), 4)
        writer.numbers(0 if same else len(data))
        writer.raw(data)
        return writer

    @classmethod
    def read(cls, reader: Reader, shape: tuple[int, ...], dtype: np.dtype) -> "Exact":
        size = math.prod(shape)
        count = reader.number(0, size, "the number of exact entries")
        mask = _read_mask(reader, shape) if 0 < count < size else np.full(shape, count > 0)
        require(np.count_nonzero(mask) == count, "a mask has the wrong number of entries")
        if not count:
            return cls(mask, np.empty(0, dtype))
        if length := reader.number(0, 2 * size * dtype.itemsize + 64, "the length of the values"):
            data = inflate(reader.raw(length), count * dtype.itemsize)
            require(len(data) == count * dtype.itemsize, "exact entries are missing")
            data = np.frombuffer(data, np.uint8).reshape(-1, count).T.tobytes()
        else:
            data = reader.raw(dtype.itemsize)
        return cls(mask, np.broadcast_to(from_bytes(data, dtype), count))


def from_bytes(data: bytes, dtype: np.dtype) -> np.ndarray:
    """Little-endian numbers."""
    stored = np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("<")
    return np.frombuffer(data, stored).astype(dtype)


def inflate(data: bytes, most: int) -> bytes:
    """Undo `zlib.compress`, but never allocate more than ``most`` bytes."""
    stream = zlib.decompressobj()
    try:
        inflated = stream.decompress(data, most + 1)
    except zlib.error:
        inflated = b""
    require(stream.eof and not stream.unused_data and len(inflated) <= most, "zlib refuses a part")
    return inflated


def _write_mask(writer: Writer, mask: np.ndarray) -> None:
    """Keep only the changes along each axis where those are fewer, and code the runs between."""
    axes = 0
    while True:
        changes = {
            x: np.diff(mask, axis=x, prepend=False) for x in range(mask.ndim) if ~axes >> x & 1
        }
        counts = {axis: np.count_nonzero(change) for axis, change in changes.items()}
        best = min(counts, key=counts.__getitem__, default=None)
        if best is None or counts[best] >= np.count_nonzero(mask):
            break
        mask, axes = changes[best], axes | 1 << best
    runs = np.diff(np.flatnonzero(mask), prepend=-1) - 1
    writer.numbers(axes)
    writer.numbers(len(runs))
    writer.groups(runs, np.zeros(len(runs), np.uint8), signed=False)


def _read_mask(reader: Reader, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    axes = reader.number(0, 2 ** len(shape) - 1, "a set of axes")
    runs, _ = reader.groups(reader.number(1, mask.size, "the number of runs"), signed=False)
    require(runs.max() < mask.size and (runs + 1).sum() <= mask.size, "a mask is too long")
    mask.ravel()[np.cumsum(runs + 1) - 1] = True
    for axis in range(len(shape)):
        if axes >> axis & 1:
            mask = np.logical_xor.accumulate(mask, axis=axis)
    return mask
