"""Cuts what a user passes into slabs: a tensor in memory, an array on disk, or a shard."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg._modes import memory_order
from ._inputs import as_torch, check_shape, working_dtype
from ._options import is_size
from ._slabs import Slabs
from ._team import Team

DEFAULT_MEMORY = 512 << 20


def _is_lazy(value: Any) -> bool:
    if isinstance(value, np.memmap):
        return True
    array_like = all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))
    return array_like and not isinstance(value, Tensor | np.ndarray)


class Source:
    """An array, checked on this process alone and not yet read.

    Its first ``batch_dims`` axes become the one batch axis of the slabs.
    """

    def __init__(self, value: Any, name: str, batch_dims: int = 0, least_order: int = 2) -> None:
        self.lazy = _is_lazy(value) and not batch_dims
        self.array = value if self.lazy else as_torch(value, name)
        self.name, self.batch_dims = name, batch_dims
        self.shape = tuple(int(size) for size in self.array.shape)
        check_shape(self.shape, least_order + batch_dims, name)
        corner = as_torch(self.array[(slice(1),) * len(self.shape)], name)
        self.dtype, self.device = corner.dtype, corner.device

    def outermost(self) -> int:
        """The mode along which slabs are cheapest to read."""
        array = self.array
        strides = array.stride() if isinstance(array, Tensor) else getattr(array, "strides", None)
        modes = [mode for mode, size in enumerate(self.shape) if size > 1] or [0]
        return max(modes, key=lambda mode: abs(strides[mode])) if strides else modes[0]

    def read(self, mode: int, start: int, stop: int) -> Tensor:
        if self.batch_dims:
            return self.array.flatten(0, self.batch_dims - 1)
        index = (slice(None),) * mode + (slice(start, stop),)
        return as_torch(self.array[index], self.name).unsqueeze(0)


def _compact(slab: Tensor) -> Tensor:
    """Without gaps in memory, so that no later pass has to copy it. Any axis order will do."""
    gapless = slab.permute(memory_order(slab)).is_contiguous()
    return slab.resolve_conj().resolve_neg() if gapless else slab.resolve_conj().contiguous()


class Cutter:
    """Decides the slabs of a source, and cuts it and its mask alike."""

    def __init__(
        self, source: Source, dtype: Any, device: Any, memory: Any, shard_mode: int | None
    ) -> None:
        if memory is not None and not (is_size(memory) and memory > 0):
            raise ValueError(f"memory must be a positive number of bytes, got {memory!r}")
        self.source = source
        self.dtype = working_dtype(source.dtype, dtype)
        self.device = source.device if device is None else torch.device(device)
        self.mode = source.outermost() if shard_mode is None else shard_mode
        if source.batch_dims:
            self.mode = source.batch_dims
        self.length = source.shape[self.mode]
        self.budget = memory if memory is not None else DEFAULT_MEMORY if source.lazy else math.inf
        # The slab as read and converted, the next one, a product of it, and two held results.
        self.room = self.budget / 6 / max(self.dtype.itemsize, source.dtype.itemsize)
        layer = math.prod(source.shape) // self.length
        if layer > self.room and memory is not None:
            raise ValueError(
                f"memory={memory} bytes cannot hold the work on one slice along mode {self.mode} "
                f"of shape {source.shape}; use at least {math.ceil(memory * layer / self.room)}"
            )
        self.thickness = int(max(1, min(self.length, self.room / layer)))
        self.offset, self.shape = 0, source.shape

    def join(self, team: Team) -> None:
        """Learn where this process's shard lies in the whole."""
        before, after = self.shape[: self.mode], self.shape[self.mode + 1 :]
        if team.size > 1:
            team.require_equal("shape outside the sharded mode", (*before, "*", *after))
            team.require_equal("dtype", self.dtype)
        lengths = team.gather(self.length)
        self.offset, self.shape = sum(lengths[: team.rank]), (*before, sum(lengths), *after)

    def cut(self, source: Source, team: Team, dtype: torch.dtype | None = None) -> Slabs:
        dims, offset, end = source.batch_dims, self.offset, self.offset + self.length
        spans = [slice(i, min(i + self.thickness, end)) for i in range(offset, end, self.thickness)]
        dtype = dtype or self.dtype

        def read(span: slice) -> Tensor:
            slab = source.read(self.mode, span.start - offset, span.stop - offset)
            return _compact(slab.to(self.device, dtype))

        shape = math.prod(self.shape[:dims]), *self.shape[dims:]
        axis = self.mode - dims + 1
        slabs = Slabs(shape, axis, spans, read, dtype, self.device, team, self.room)
        return slabs.map(lambda _, slab: slab) if len(spans) == 1 else slabs
