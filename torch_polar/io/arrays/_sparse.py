"""Arrays that a file gives as a list of entries."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ._limits import damaged
from ._stored import Entries, Entry, Spans, StoredTensor, lengths, locate, numeric


def sparse(
    path: Path,
    shape: Sequence[int],
    dtype: np.dtype,
    load: Callable[[], Entries],
) -> Entry:
    """The array whose entries ``load`` reads. The others are zeros."""
    if any(n < 0 for n in shape):
        raise damaged(f"a sparse array has the shape {tuple(shape)}")

    @cache
    def entries() -> Entries:
        indices, values = load()
        if indices.shape != (len(shape), values.size) or values.ndim != 1:
            raise damaged("a sparse array has not one index for each value")
        exact = indices.astype(np.int64, copy=False)
        inside = all(
            0 <= x.min() <= x.max() < n for x, n in zip(exact, shape, strict=True) if x.size
        )
        if not inside or not (exact is indices or (exact == indices).all()):
            raise damaged("an index of a sparse array is outside its shape")
        return exact, values

    def fetch(at: Spans) -> np.ndarray:
        indices, values = entries()
        kept, where = locate(indices, at)
        part = np.zeros(lengths(at), dtype)
        np.add.at(part, where, values[kept])
        return part

    entry = numeric(path, shape, dtype, fetch, streams=False)
    if isinstance(entry, StoredTensor):
        return replace(entry, _entries=entries)
    return entry


def from_scipy(
    path: Path, shape: Sequence[int], dtype: np.dtype, build: Callable[[], Any]
) -> Entry:
    """The SciPy sparse array that ``build`` makes."""

    def load() -> Entries:
        matrix = build()
        if hasattr(matrix, "indptr"):  # SciPy's compiled code trusts these
            if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
                raise damaged("the rows or columns of a sparse matrix are out of order")
            matrix.check_format(full_check=True)
        listed = matrix.tocoo()
        return np.array(getattr(listed, "coords", None) or (listed.row, listed.col)), listed.data

    return sparse(path, shape, dtype, load)
