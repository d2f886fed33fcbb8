"""An array in a file, known by its header and read on demand."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ._limits import reading, require_memory

# Takes one slice per mode, with explicit bounds and a positive step.
Fetch = Callable[[tuple[slice, ...]], np.ndarray | torch.Tensor]

# What slices come as, where NumPy and torch do not share the stored type.
_SUBSTITUTES = {
    "bfloat16": "float32",
    "complex32": "complex64",
    "float96": "float64",
    "float128": "float64",
    "complex192": "complex128",
    "complex256": "complex128",
}


@dataclass(frozen=True, eq=False)
class StoredTensor:
    """An array that stays in its file until it is sliced or read. Made by `open_tensor`.

    Slicing with integers and slices gives a C-ordered NumPy array in native byte order, so
    `tucker` can stream it. There is nothing to close.

    Attributes:
        path: The file.
        shape: The sizes of the modes. For MATLAB files, as ``size`` gives them.
        stored_dtype: The name of the type in the file, such as ``"bfloat16"``.
        streams: Whether a slice can be read without reading the whole array.
        key: The array's name in the file.
    """

    path: Path
    shape: tuple[int, ...]
    stored_dtype: str
    streams: bool
    _fetch: Fetch = field(repr=False)
    key: str = ""
    _fortran: bool = field(default=False, repr=False)

    @property
    def dtype(self) -> np.dtype:
        """The type of a slice: the stored one, or the nearest that both NumPy and torch have."""
        name = self.stored_dtype
        return np.dtype("float32" if name.startswith("float8") else _SUBSTITUTES.get(name, name))

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def strides(self) -> tuple[int, ...]:
        """Entries between neighbours along each mode, as stored. The largest is cheapest to cut."""
        inner = (self.shape[:m] if self._fortran else self.shape[m + 1 :] for m in range(self.ndim))
        return tuple(map(math.prod, inner))

    def read(self, dtype: torch.dtype | None = None) -> torch.Tensor:
        """Read the whole array into a contiguous tensor of ``dtype``, by default the stored type.

        Raises:
            ValueError: If it would not fit in memory, or the file is damaged.
        """
        if dtype is not None and self.dtype.kind == "c" and not dtype.is_complex:
            raise ValueError(f"{dtype} would drop the imaginary part; use a complex dtype")
        tensor = self._load(converted_itemsize=dtype.itemsize if dtype else 0)
        return tensor.to(dtype or tensor.dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        spans, squeeze = _spans(index, self.shape)
        return self._load(spans).to(getattr(torch, self.dtype.name)).numpy()[squeeze]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def _load(
        self, spans: tuple[slice, ...] = (), *, converted_itemsize: int = 0, shared: bool = False
    ) -> torch.Tensor:
        spans = spans or _spans((), self.shape)[0]
        itemsize = self.dtype.itemsize + max(self.dtype.itemsize, converted_itemsize)
        with reading(self.path):
            if self.streams:
                count = math.prod(len(range(s.start, s.stop, s.step)) for s in spans)
                require_memory(count * itemsize, "only a Tucker fit of one tensor can stream")
            else:
                require_memory(math.prod(self.shape) * itemsize)
            part = self._fetch(spans)
            # A copy: a view of a mapped file would crash once the file is cut short.
            if isinstance(part, torch.Tensor):
                return part if shared else part.clone(memory_format=torch.contiguous_format)
            return torch.from_numpy(np.array(part, self.dtype, order="C"))


@dataclass(frozen=True)
class Other:
    """An entry that is not a numeric array, or not one that we will read."""

    description: str
    text: str | None = None


Entry = StoredTensor | Other


def numeric(
    path: Path, shape: Any, dtype: np.dtype, fetch: Fetch, *, streams: bool, fortran: bool = False
) -> Entry:
    """The entry for an array that has a NumPy type."""
    if dtype.kind in "biufc":
        return StoredTensor(
            path, tuple(map(int, shape)), dtype.name, streams, fetch, _fortran=fortran
        )
    kinds = {"O": "Python objects, which are never unpickled", "S": "text", "U": "text"}
    return Other(kinds.get(dtype.kind, "records or dates, not plain numbers"))


def _spans(index: Any, shape: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[Any, ...]]:
    """One slice per mode, and the index that then drops the modes picked by an integer."""
    items = list(index) if isinstance(index, tuple) else [index]
    at = next((i for i, item in enumerate(items) if item is Ellipsis), len(items))
    del items[at : at + 1]
    if len(items) > len(shape):
        raise IndexError(f"{len(items)} indices for a tensor of shape {shape}")
    items[at:at] = [slice(None)] * (len(shape) - len(items))
    spans = []
    for item, size in zip(items, shape, strict=True):
        if not isinstance(item, slice):
            item = range(size)[operator.index(item)]
            item = slice(item, item + 1)
        start, stop, step = item.indices(size)
        if step < 0:
            raise IndexError("a stored tensor takes positive steps only; reverse the slice after")
        spans.append(slice(start, max(start, stop), step))
    return tuple(spans), (*(slice(None) if isinstance(i, slice) else 0 for i in items), ...)
