"""Indexing an array that is not in memory."""

import operator
from typing import Any


def spans_of(index: Any, shape: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[Any, ...]]:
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
