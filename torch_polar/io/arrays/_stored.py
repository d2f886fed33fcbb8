"""An array in a file, known by its header and read on demand."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._coordinates import Coordinates
from ..._indexing import spans_of
from ..._text import plain, shape_text
from ._limits import reading, require_memory
from ._packing import Packing

# One slice per mode, with explicit bounds and a positive step.
Spans = tuple[slice, ...]
Fetch = Callable[[Spans], np.ndarray | torch.Tensor]
# Indices of shape (modes, count), and a value for each.
Entries = tuple[np.ndarray, np.ndarray]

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
        has_gaps: Whether the file has a way to mark missing values. They are read as NaN.
        unstored_are_gaps: Whether the entries that a sparse array does not list are missing, as
            in a table, or else zeros.
    """

    path: Path
    shape: tuple[int, ...]
    stored_dtype: str
    streams: bool
    _fetch: Fetch = field(repr=False)
    key: str = ""
    has_gaps: bool = False
    unstored_are_gaps: bool = False
    # The modes from outermost to innermost in the file, if that is not C's order.
    _order: tuple[int, ...] = field(default=(), repr=False)
    # The shape of the parts that are decoded whole, where those are large.
    _tile: tuple[int, ...] = field(default=(), repr=False)
    _packing: Packing = field(default=Packing(), repr=False)
    _describe: Callable[[], Coordinates | None] | None = field(default=None, repr=False)
    _entries: Callable[[], Entries] | None = field(default=None, repr=False)
    # Coordinates, their bounds and the like, which are not what a user came to fit.
    auxiliary: bool = field(default=False, repr=False)
    # The keys of the file's other entries, each with whether it is numeric.
    neighbours: dict[str, bool] = field(default_factory=dict, repr=False)
    # For an array that is computed from stored ones: their bytes for each of its entries.
    _entry_bytes: Callable[[], float] | None = field(default=None, repr=False)

    @property
    def dtype(self) -> np.dtype:
        """The type of a slice: the stored one, or the nearest that both NumPy and torch have.

        It is a floating type if the file scales its numbers or can mark gaps.
        """
        return self._packing.dtype(self._raw_dtype)

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def strides(self) -> tuple[int, ...]:
        """The step along each mode in the file, in entries. The largest is quickest to slice."""
        order = self._order or tuple(range(self.ndim))
        inner = (order[order.index(mode) + 1 :] for mode in range(self.ndim))
        return tuple(math.prod(self.shape[m] for m in modes) for modes in inner)

    @property
    def is_sparse(self) -> bool:
        """Whether the file lists entries with their indices. `read_sparse` reads those."""
        return self._entries is not None

    @cached_property
    def stored_bytes(self) -> int:
        """The size of the values in the type that the file has, before any compression."""
        count = math.prod(self.shape)
        if self._entry_bytes:
            return round(count * self._entry_bytes())
        kind = getattr(torch, self.stored_dtype, None) or np.dtype(self.stored_dtype)
        if self._entries is None:
            return count * kind.itemsize
        with reading(self.path):
            listed = len(self._entries()[1]) * (kind.itemsize + 4 * self.ndim)
        return min(count * kind.itemsize, listed)

    @cached_property
    def coordinates(self) -> Coordinates | None:
        """The names, coordinates and units that the file gives, if it gives any."""
        with reading(self.path):
            return self._describe() if self._describe else None

    def read(self, dtype: torch.dtype | None = None) -> torch.Tensor:
        """Read the whole array into a contiguous tensor of ``dtype``, by default the stored type.

        Raises:
            ValueError: If it would not fit in memory, or the file is damaged.
        """
        self._check_type(dtype)
        tensor = self._load(converted_itemsize=dtype.itemsize if dtype else 0)
        return tensor.to(dtype or tensor.dtype)

    def read_sparse(self, dtype: torch.dtype | None = None) -> torch.Tensor:
        """Read the entries of a sparse array into a coalesced COO tensor, without filling it in.

        Repeated indices add up, and stored zeros are kept. Stored gaps are left out if
        `unstored_are_gaps`, and are otherwise NaN.
        """
        self._check_type(dtype)
        if self._entries is None:
            raise ValueError(plain(f"{self.path}: the array is dense; use read()"))
        if math.prod(self.shape) >= 2**63:
            raise ValueError(
                plain(
                    f"{self.path}: a torch tensor, even a sparse one, has fewer than 2^63 "
                    f"positions, and this is {shape_text(self.shape)}; leave out unused indices"
                )
            )
        with reading(self.path):
            indices, stored = self._entries()
            require_memory(3 * (indices.nbytes + 8 * len(stored)), "fit a part of the entries")
            values = self._packing.unpack(np.array(stored, self._raw_dtype))
            if self.unstored_are_gaps:
                indices, values = indices[:, ~np.isnan(values)], values[~np.isnan(values)]
            parts = torch.tensor(indices), torch.from_numpy(values).to(dtype)
            return torch.sparse_coo_tensor(*parts, self.shape, check_invariants=True).coalesce()

    def __getitem__(self, index: Any) -> np.ndarray:
        spans, squeeze = spans_of(index, self.shape)
        return self._load(spans).to(getattr(torch, self.dtype.name)).numpy()[squeeze]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def with_missing(self, *numbers: float) -> "StoredTensor":
        """The same array, in which NaN and these stored numbers, such as -9999, are gaps too."""
        fills = (*self._packing.fills, *numbers, math.nan)
        unstored = self.unstored_are_gaps or (self.is_sparse and 0 in numbers)
        marked = self.unpacked(replace(self._packing, fills=fills))
        return replace(marked, unstored_are_gaps=unstored)

    def with_unstored_missing(self) -> "StoredTensor":
        """The same sparse array, in which the entries that are not stored are gaps, not zeros."""
        return replace(self.with_missing(), unstored_are_gaps=True)

    def unpacked(self, packing: Packing) -> "StoredTensor":
        """The values that the stored numbers stand for."""
        return replace(self, _packing=packing, has_gaps=self.has_gaps or packing.marks_gaps)

    def described(self, describe: Callable[[], Coordinates | None]) -> "StoredTensor":
        """The same array with coordinates, which are found when they are first asked for."""
        return replace(self, _describe=describe)

    @property
    def _raw_dtype(self) -> np.dtype:
        name = self.stored_dtype
        return np.dtype("float32" if name.startswith("float8") else _SUBSTITUTES.get(name, name))

    def _check_type(self, dtype: torch.dtype | None) -> None:
        if dtype is not None and self.dtype.kind == "c" and not dtype.is_complex:
            raise ValueError(f"{dtype} would drop the imaginary part; use a complex dtype")
        if (
            dtype is not None
            and self.has_gaps
            and not (dtype.is_floating_point or dtype.is_complex)
        ):
            raise ValueError(f"{dtype} has no NaN to stand for the gaps; use a floating dtype")

    def _load(
        self, spans: Spans = (), *, converted_itemsize: int = 0, shared: bool = False
    ) -> torch.Tensor:
        spans = spans or spans_of((), self.shape)[0]
        itemsize = self.dtype.itemsize + max(self.dtype.itemsize, converted_itemsize)
        with reading(self.path):
            if self.is_sparse:
                remedy = "it is sparse, so use read_sparse(), or a Tucker or rank-one fit"
                require_memory(math.prod(lengths(spans)) * itemsize, remedy)
            elif self.streams:
                remedy = "only a Tucker fit of one tensor can stream"
                require_memory(math.prod(lengths(spans)) * itemsize, remedy)
            else:
                require_memory(math.prod(self.shape) * itemsize)
            part = self._fetch(spans)
            # A copy: a view of a mapped file would crash once the file is cut short.
            if isinstance(part, torch.Tensor):
                if self._packing == Packing():
                    return part if shared else part.clone(memory_format=torch.contiguous_format)
                part = part.to(getattr(torch, self._raw_dtype.name)).numpy(force=True)
            part = np.array(part, self._raw_dtype, order="C")
            if self._packing != Packing():
                part = self._packing.unpack(part, spans)
            if self.unstored_are_gaps and self._entries:
                listed = np.zeros(part.shape, bool)
                listed[locate(self._entries()[0], spans)[1]] = True
                part[~listed] = np.nan
            return torch.from_numpy(part)


@dataclass(frozen=True)
class Other:
    """An entry that is not a numeric array, or not one that we will read.

    Attributes:
        text: Its content, if it is a short string.
        withheld: It may be the array that the user means, so no other is chosen unasked.
        target: The key that it is another name for.
    """

    description: str
    text: str | None = None
    withheld: bool = False
    target: str | None = None


Entry = StoredTensor | Other


def numeric(
    path: Path,
    shape: Any,
    dtype: np.dtype,
    fetch: Fetch,
    *,
    streams: bool,
    order: Iterable[int] = (),
) -> Entry:
    """The entry for an array that has a NumPy type. ``order`` lists its modes, outermost first."""
    if dtype.kind in "biufc":
        sizes = tuple(map(int, shape))
        return StoredTensor(path, sizes, dtype.name, streams, fetch, _order=tuple(order))
    kinds = {
        "O": "Python objects, which are never unpickled",
        "S": "text",
        "U": "text",
        "T": "text",
    }
    return Other(kinds.get(dtype.kind, "records or dates, not plain numbers"))


def chunk_order(shape: Sequence[int], chunks: Sequence[int] | None) -> list[int]:
    """The modes, with the one first along which a slab unpacks the fewest chunks in vain."""
    counts = [math.ceil(n / max(1, chunk)) for n, chunk in zip(shape, chunks or shape, strict=True)]
    return sorted(range(len(shape)), key=lambda mode: -min(counts[mode], 8))


def locate(indices: np.ndarray, spans: Spans) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Which sparse entries lie in the part that ``spans`` cut out, and their indices in it."""
    kept = np.ones(indices.shape[1], bool)
    for row, span in zip(indices, spans, strict=True):
        kept &= (row >= span.start) & (row < span.stop) & ((row - span.start) % span.step == 0)
    return kept, tuple((x[kept] - s.start) // s.step for x, s in zip(indices, spans, strict=True))


def lengths(spans: Spans) -> tuple[int, ...]:
    """The shape of the part that ``spans`` cut out."""
    return tuple(len(range(span.start, span.stop, span.step)) for span in spans)
