"""Which entries of a DTensor each process of its mesh holds."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class Piece(NamedTuple):
    where: tuple[slice | list[int], ...]
    shape: tuple[int, ...]


def _chunk(entries: Sequence[int], count: int, number: int) -> Sequence[int]:
    """As ``torch.chunk`` splits, so the last chunks may be short or empty."""
    size = -(-len(entries) // count)
    return entries[number * size : (number + 1) * size]


@functools.lru_cache(maxsize=1 << 14)
def piece(
    shape: tuple[int, ...],
    placements: tuple[Any, ...],
    sizes: tuple[int, ...],
    coordinate: tuple[int, ...],
) -> Piece:
    """The part of a tensor that lies at ``coordinate`` in a mesh of these ``sizes``."""
    if not all(each.is_replicate() or hasattr(each, "dim") for each in placements):
        raise ValueError(
            f"a Stiefel parameter must be sharded or replicated, got {placements}; redistribute it"
        )
    held: list[Sequence[int]] = [range(size) for size in shape]
    dims = [None if each.is_replicate() else each.dim % len(shape) for each in placements]
    last = []
    for axis, dim in enumerate(dims):
        if dim is None:
            continue
        stride = getattr(placements[axis], "split_factor", 1)
        later = math.prod(
            sizes[other] for other in range(axis + 1, len(dims)) if dims[other] == dim
        )
        if stride == 1:
            held[dim] = _chunk(held[dim], sizes[axis], coordinate[axis])
        elif stride == later:  # FSDP, splitting what tensor parallelism has split already
            last.append((axis, dim))
        else:  # fused projections, of which each process holds a part of every one
            runs = [_chunk(held[dim], stride, number) for number in range(stride)]
            held[dim] = [i for run in runs for i in _chunk(run, sizes[axis], coordinate[axis])]
    for axis, dim in reversed(last):
        held[dim] = _chunk(held[dim], sizes[axis], coordinate[axis])
    if sum(isinstance(entries, list) for entries in held) > 1:
        raise ValueError(
            f"a Stiefel parameter can be strided along one dimension only, got {placements}"
        )
    where = (slice(x.start, x.stop) if isinstance(x, range) else list(x) for x in held)
    return Piece(tuple(where), tuple(map(len, held)))
