"""Reads the sparse tensors of torch, SciPy, pyttb and pydata's sparse, without filling them in."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._communicator import Communicator
from ..._compat import stored_entries
from ..._coordinates import nan_marks_gaps
from ...linalg import grouped
from .._checks import InputError
from ._dense import Dense
from ._entries import Entries
from ._inputs import as_torch, working_dtype
from ._interface import Ranks
from ._observed import scrambled
from ._slabs import Slabs
from ._sources import Layout, Source
from ._sparse import Sparse

_MOST_INDICES = 2**31 - 1
# A mode without a factor is contracted with the identity, which costs each entry its size.
_MOST_KEPT = 4096


def _is_scipy(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return isinstance(value, Tensor) and value.layout != torch.strided
    kinds = ("subs", "vals"), ("read_sparse",), ("asformat", "fill_value")
    known = any(all(hasattr(value, name) for name in names) for names in kinds)
    return _is_scipy(value) or (known and getattr(value, "is_sparse", True) is True)


def _of_torch(tensor: Tensor) -> tuple[Tensor, Tensor]:
    tensor = tensor.detach() if tensor.is_sparse else tensor.detach().to_sparse_coo()
    if tensor.dtype == torch.bool:  # there a repeated index is a logical or
        tensor = tensor.coalesce()
    indices, values = stored_entries(tensor)
    if values.dim() == 1:
        return indices, values
    inner = values.new_ones(values.shape[1:], dtype=torch.bool).nonzero().mT
    outer = indices.repeat_interleave(inner.shape[1], 1)
    return torch.cat([outer, inner.repeat(1, len(values))]), values.flatten()


def _arrays(value: Any) -> tuple[Any, Any]:
    """The indices, with one row for each mode, and the values."""
    if isinstance(value, Tensor):
        return _of_torch(value)
    if hasattr(value, "read_sparse"):
        return _of_torch(value.read_sparse())
    if hasattr(value, "subs"):
        return np.reshape(value.subs, (-1, len(value.shape))).T, np.ravel(value.vals)
    if not _is_scipy(value) and value.fill_value != 0:
        raise InputError(
            "tensor", f"has the fill value {value.fill_value}", "store it with a fill value of 0"
        )
    listed = value.asformat("coo")
    rows = listed.coords if hasattr(listed, "coords") else (listed.row, listed.col)
    return np.stack(rows), listed.data


def _stored_only(layout: Layout) -> bool:
    """Whether the entries that a sparse tensor does not store are missing."""
    if any(not (isinstance(mask, str) and mask == "stored") for mask in layout.masks or ()):
        raise InputError(
            "mask",
            "of a sparse tensor must be 'stored' or None",
            "store the known entries, zeros too, and pass mask='stored'",
        )
    if not layout.masks and layout.holdout is not None:
        raise InputError("holdout", "needs missing entries in a sparse tensor", "add mask='stored'")
    return bool(layout.masks)


class SparseSource(Source):
    """Each process's entries range over the whole tensor. An index may still be repeated."""

    def __init__(self, value: Any, layout: Layout) -> None:
        if layout.batch_dims or layout.memory is not None:
            name = "batch_dims" if layout.batch_dims else "memory"
            raise InputError(name, "cannot be used with a sparse tensor", "leave it out")
        self.shape = shape = tuple(int(size) for size in value.shape)
        self.holdout = layout.holdout
        self.gaps = _stored_only(layout) or (layout.masks is not None and nan_marks_gaps(value))
        if max(shape) > _MOST_INDICES:
            raise InputError(
                "tensor",
                f"has shape {shape}, and a mode may have {_MOST_INDICES} indices",
                "number the indices that occur from 0",
            )
        indices, values = (as_torch(array, "tensor") for array in _arrays(value))
        values = values.to(layout.device, working_dtype(values.dtype, layout.dtype))
        values = values.resolve_conj().resolve_neg()
        for mode, (row, size) in enumerate(zip(indices, shape, strict=True)):
            for index in map(int, row.aminmax()) if len(row) else ():
                if not 0 <= index < size:
                    raise InputError(
                        "tensor",
                        f"has the index {index} in mode {mode}, whose size is {size}",
                        "indices count from 0",
                    )
            if mode not in layout.modes and size > _MOST_KEPT:
                raise InputError(
                    "modes",
                    f"leaves out mode {mode}, of size {size}",
                    f"a sparse tensor's modes of more than {_MOST_KEPT} must be compressed",
                )
        self.indices, self.values = indices, values.contiguous()
        self.dtype, self.device = values.dtype, values.device

    def join(self, communicator: Communicator) -> None:
        communicator.require_equal("shape and dtype", (self.shape, self.dtype))
        communicator.require_equal("use of a mask and holdout", (self.gaps, self.holdout))

    def read(self, communicator: Communicator, ranks: Ranks) -> Sparse | Entries:
        """With the values of a repeated index added up, whichever processes hold them."""
        indices, values = self.indices.to(self.values.device, torch.int32).contiguous(), self.values
        if communicator.size > 1:
            values, *rows = communicator.all_to_all(scrambled(indices[:-1]), values, *indices)
            indices = torch.stack(rows)
        if not _is_increasing(indices):
            indices, values = _coalesced(indices, values, self.shape)
        # As a dense vector, the values are checked and scaled like any data.
        vector = values.view(1, -1) if len(values) else values.new_zeros(1, 1)
        shape, span = (1, max(1, sum(communicator.gather(len(values))))), slice(0, vector.shape[1])
        like = values.dtype, values.device, communicator, math.inf
        data = Dense.of(Slabs(shape, [span], lambda _: vector, *like, 1), {})
        values = data.tensor.read(span)[0, : len(values)]
        first, axes = grouped(indices, values, 0, self.shape[0]), range(1, len(self.shape) + 1)
        entries = Entries((1, *self.shape), axes, first, communicator, data.scales)
        return entries if self.gaps else Sparse(entries)


def _is_increasing(indices: Tensor) -> bool:
    """Whether each position comes after the one before it, in C order."""
    after = indices[-1, 1:] > indices[-1, :-1]
    for row in indices.unbind()[-2::-1]:
        after = (row[1:] > row[:-1]) | (after & (row[1:] == row[:-1]))
    return bool(after.all())


def _coalesced(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """A radix sort, with each mode's index as a digit. The dense size may exceed any integer."""
    for mode in reversed(range(len(shape))):
        rows = grouped(indices, values, mode, shape[mode])
        assert rows.values is not None
        parts = rows.indices[:mode], rows.owners().unsqueeze(0), rows.indices[mode:]
        indices, values = torch.cat(parts), rows.values
        del rows, parts
    new = torch.ones_like(values, dtype=torch.bool)
    new[1:] = (indices[:, 1:] != indices[:, :-1]).any(0)
    if new.all():
        return indices, values
    places = new.cumsum(0).sub_(1)
    sums = values.new_zeros(int(places[-1]) + 1).index_add_(0, places, values)
    return indices[:, new].contiguous(), sums
