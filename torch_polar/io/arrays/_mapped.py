"""Arrays that lie in a file as they would in memory."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._text import size_text
from ._limits import damaged
from ._stored import Entry, Spans, lengths, numeric


def mapped(
    path: Path, shape: Sequence[int], dtype: np.dtype, offset: int, order: Sequence[int] = ()
) -> Entry:
    """The array that begins ``offset`` bytes into a file, with its modes nested in ``order``."""
    order = tuple(order or range(len(shape)))
    if min((*shape, offset)) < 0:
        raise damaged(f"its header gives the shape {tuple(shape)} at byte {offset}")
    claimed, held = math.prod(shape) * dtype.itemsize, max(0, path.stat().st_size - offset)
    if claimed > held and not dtype.hasobject:
        raise damaged(f"its header claims {size_text(claimed)} and it holds {size_text(held)}")

    def fetch(at: Spans) -> np.ndarray:
        if not at:
            return np.fromfile(path, dtype, 1, offset=offset).reshape(())
        if 0 in lengths(at):
            return np.empty(lengths(at), dtype)
        # Only the layers that are asked for, so that a slab needs little address space.
        outer, inner = at[order[0]], [shape[mode] for mode in order[1:]]
        start = offset + outer.start * math.prod(inner) * dtype.itemsize
        layers = np.memmap(path, dtype, "r", start, (outer.stop - outer.start, *inner))
        part = layers[(slice(None, None, outer.step), *(at[mode] for mode in order[1:]))]
        return part.transpose(np.argsort(order))

    return numeric(path, shape, dtype, fetch, streams=True, order=order)
