"""Arrays that lie in a gzipped file, which can only be read from front to back."""

import gzip
import io
import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._text import size_text
from ._limits import MAX_EXPANSION, damaged, require_memory
from ._stored import Entry, Spans, lengths, numeric

_BLOCK = 2**20


class _Bookmark(io.RawIOBase):
    """A place in a file. The file is open only during a read, so there is nothing to close."""

    def __init__(self, path: Path) -> None:
        self.path, self.position = path, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + self.position * (whence == io.SEEK_CUR)
        return self.position

    def readinto(self, buffer: Any) -> int:
        with self.path.open("rb") as file:
            file.seek(self.position)
            count = file.readinto(buffer)
        self.position += count
        return count


def gzipped(
    path: Path, shape: Sequence[int], dtype: np.dtype, offset: int, order: Sequence[int]
) -> Entry:
    """As `mapped`. Slabs along the outermost mode, taken in order, cost one pass in all."""
    size = math.prod(shape) * dtype.itemsize
    if min(shape) < 0 or offset + size > MAX_EXPANSION * path.stat().st_size:
        raise damaged(f"its header claims {size_text(abs(size))}, more than it can hold")
    inner = [shape[mode] for mode in order[1:]]
    layer = math.prod(inner) * dtype.itemsize
    file = gzip.GzipFile(fileobj=io.BufferedReader(_Bookmark(path), 2**16), mode="rb")
    lock = threading.Lock()

    def fetch(at: Spans) -> np.ndarray:
        require_memory(2 * layer, "unpack it with gunzip")
        spans = tuple(at[mode] for mode in order)
        part, outer = np.empty(lengths(spans), dtype), range(shape[order[0]])[spans[0]]
        count = max(1, _BLOCK // max(1, layer * outer.step))
        with lock:
            for first in range(0, len(outer), count):
                run = outer[first : first + count]
                file.seek(offset + run[0] * layer)
                length = (run[-1] + 1 - run[0]) * layer
                if len(data := file.read(length)) < length:
                    raise damaged(f"its header claims {size_text(size)}, more than it holds")
                layers = np.frombuffer(data, dtype).reshape(run[-1] + 1 - run[0], *inner)
                part[first : first + count] = layers[(slice(None, None, run.step), *spans[1:])]
            if file.tell() == offset + size:
                file.read(1)  # reaches the checksum
        return part.transpose(np.argsort(order))

    return numeric(path, shape, dtype, fetch, streams=True, order=order)
