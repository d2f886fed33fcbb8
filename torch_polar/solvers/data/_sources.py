"""What a user passes, before it is read: checked, and given its place among the processes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._communicator import Communicator
from ..._coordinates import nan_marks_gaps
from ...linalg import memory_order
from .._checks import InputError, is_size
from ._dense import Dense
from ._inputs import Array, working_dtype
from ._interface import Complete, Ranks
from ._masks import dense_data, mask_array
from ._observed import Observed
from ._slabs import Slabs

DEFAULT_MEMORY = 512 << 20


@dataclass(frozen=True)
class Layout:
    """How the call wants its tensor held.

    Attributes:
        modes: Those that get a factor.
        cut: The mode along which shards lie. None leaves slabs to follow the memory.
        masks: Whatever says which entries are known. None if the solver takes no gaps.
    """

    modes: Sequence[int]
    batch_dims: int
    cut: int | None
    memory: Any = None
    dtype: Any = None
    device: Any = None
    masks: Sequence[Any] | None = None
    holdout: float | None = None

    def __post_init__(self) -> None:
        if (share := self.holdout) is not None and not (is_size(share) and 0 < share < 1):
            raise InputError("holdout", f"must lie in (0, 1), got {share!r}", "for 10% use 0.1")


class Source(ABC):
    """A tensor that has been checked on this process alone."""

    shape: tuple[int, ...]
    """Of the whole tensor, once it has joined the other processes."""
    dtype: torch.dtype
    device: torch.device

    @abstractmethod
    def join(self, communicator: Communicator) -> None:
        """Checks that the processes' parts agree, and finds this one's place in the whole."""

    @abstractmethod
    def read(self, communicator: Communicator, ranks: Ranks) -> Complete | Observed:
        """The data, to be fitted at these ``ranks`` as far as they are known."""

    def own_core(self, core: Tensor, axes: Sequence[int]) -> Tensor:
        """The slices of a whole core that belong to this process's shard."""
        return core


class DenseSource(Source):
    """Cuts an array, and its masks alike, into slabs along ``mode``."""

    def __init__(self, array: Array, value: Any, layout: Layout) -> None:
        memory, self.layout, self.array, self.shape = layout.memory, layout, array, array.shape
        if memory is not None and not (is_size(memory) and memory > 0):
            raise InputError("memory", f"must be positive, got {memory!r}", "it counts bytes")
        self.dtype = working_dtype(array.dtype, layout.dtype)
        self.device = array.device if layout.device is None else torch.device(layout.device)
        self.mode = array.outermost(layout.batch_dims) if layout.cut is None else layout.cut
        budget = memory if memory is not None else DEFAULT_MEMORY if array.lazy else math.inf
        # The slab as read and converted, the next one, a product of it, and two held results.
        self.room = budget / 6 / max(self.dtype.itemsize, array.dtype.itemsize)
        length = self.shape[self.mode]
        layer = math.prod(self.shape) // length
        if layer > self.room and memory is not None:
            raise InputError(
                "memory",
                f"of {memory} bytes cannot hold the work on one slice along mode {self.mode} of "
                f"shape {self.shape}",
                f"use at least {math.ceil(memory * layer / self.room)}",
            )
        self.own = range(0, length, int(max(1, min(length, self.room / layer))))
        self.masks = [mask_array(x, value, self.shape) for x in layout.masks or ()]
        self.nan_is_missing = layout.masks is not None and nan_marks_gaps(value)

    def join(self, communicator: Communicator) -> None:
        before, after = self.shape[: self.mode], self.shape[self.mode + 1 :]
        communicator.require_equal("shape outside the sharded mode", (*before, "*", *after))
        communicator.require_equal("dtype", self.dtype)
        use = len(self.masks), self.nan_is_missing, self.layout.holdout
        communicator.require_equal("use of a mask and holdout", use)
        lengths = communicator.gather(self.own.stop)
        first = sum(lengths[: communicator.rank])
        self.shape = (*before, sum(lengths), *after)
        self.own = range(first, first + self.own.stop, self.own.step)

    def read(self, communicator: Communicator, ranks: Ranks) -> Complete | Observed:
        tensor = self._slabs(self.array, communicator, self.dtype)
        if self.layout.masks is None:
            return Dense.of(tensor, ranks)
        masks = [self._slabs(x, communicator, torch.bool) for x in self.masks]
        return dense_data(
            tensor, ranks, masks, self.nan_is_missing, self.layout.holdout is not None
        )

    def own_core(self, core: Tensor, axes: Sequence[int]) -> Tensor:
        cut, own = self.mode + 1 - self.layout.batch_dims, self.own
        return (
            core if cut in axes else core.narrow(cut, own.start, own.stop - own.start).contiguous()
        )

    def _slabs(self, array: Array, communicator: Communicator, dtype: torch.dtype) -> Slabs:
        dims, own, mode, device = self.layout.batch_dims, self.own, self.mode, self.device
        spans = [slice(start, min(start + own.step, own.stop)) for start in own]
        shape = math.prod(self.shape[:dims]), *self.shape[dims:]

        def read(span: slice) -> Tensor:
            slab = array.read(mode, span.start - own.start, span.stop - own.start)
            slab = slab.flatten(0, dims - 1) if dims else slab.unsqueeze(0)
            return _compact(slab.to(device, dtype))

        held = read(spans[0]) if len(spans) == 1 else None
        reader = read if held is None else lambda _: held
        return Slabs(shape, spans, reader, dtype, device, communicator, self.room, mode - dims + 1)


def _compact(slab: Tensor) -> Tensor:
    """Without gaps in memory, so that no later pass has to copy it. Any axis order will do."""
    slab = slab.resolve_conj().resolve_neg()
    in_place = slab.is_contiguous() or slab.permute(memory_order(slab)).is_contiguous()
    return slab if in_place else slab.contiguous()
