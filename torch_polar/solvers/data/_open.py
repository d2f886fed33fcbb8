"""Tells what kind of tensor a user has passed. Nothing outside this package needs to know."""

from typing import Any

from ._inputs import Array, check_shape, stacked
from ._sources import DenseSource, Layout, Source
from ._sparse_inputs import SparseSource, is_sparse


class Given:
    """A tensor, or a ``joint`` set of them, of which only the shape is known so far."""

    def __init__(self, value: Any, joint: bool, least_order: int) -> None:
        self._value, self._array = stacked(value) if joint else value, None
        if joint or not is_sparse(value):
            name = "the stack of tensors" if joint else "tensor"
            self._array = Array(self._value, name, least_order)
        self.shape = tuple(map(int, (self._array or value).shape))
        check_shape(self.shape)

    def source(self, layout: Layout) -> Source:
        if self._array is None:
            return SparseSource(self._value, layout)
        return DenseSource(self._array, self._value, layout)
