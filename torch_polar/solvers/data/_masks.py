"""Reads what says that entries are missing: a mask, NumPy's masked arrays, or NaN."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..._coordinates import is_data_array
from .._checks import InputError
from ._dense import Dense
from ._inputs import Array, holds_masked
from ._interface import Ranks
from ._masked import Masked, zeroed
from ._slabs import Slabs


def unmasked(tensor: Any) -> tuple[Any, np.ndarray | None]:
    """The numbers of a masked array or of a list that holds some, and where they are known."""
    if not holds_masked(tensor):
        return tensor, None

    def stacked(value: Any) -> Any:
        listed = isinstance(value, list | tuple) and holds_masked(value)
        return np.ma.stack([stacked(x) for x in value]) if listed else np.ma.asarray(value)

    array = stacked(tensor)
    return array.data, ~np.ma.getmaskarray(array)


def mask_array(mask: Any, tensor: Any, shape: tuple[int, ...]) -> Array:
    """The user's mask at the tensor's shape, once its values are known to be 0 and 1."""
    if isinstance(mask, str):
        raise InputError(
            "mask",
            f"cannot be {mask!r}",
            "give an array that is True at the known entries; 'stored' is for a sparse tensor",
        )
    if is_data_array(mask) and is_data_array(tensor):
        mask = mask.broadcast_like(tensor).transpose(*tensor.dims)
    if isinstance(mask, np.ma.MaskedArray):  # as a comparison with a masked array is
        mask = mask.filled(0)
    source = Array(mask if np.shape(mask) else [np.asarray(mask)], "mask", 0)
    sizes = zip(source.shape[::-1], shape[::-1], strict=False)
    if len(source.shape) > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise InputError(
            "mask",
            f"has shape {source.shape}, but the tensor {shape}",
            "give it that shape, or one that broadcasts to it",
        )
    if source.dtype != torch.bool:
        _check_values(source)
    if source.shape == shape:
        return source
    return Array(source.read(0, 0, source.shape[0]).bool().expand(shape), "mask", 0)


def _check_values(mask: Array) -> None:
    mode = mask.outermost(0)
    length = mask.shape[mode]
    step = max(1, (length << 20) // int(np.prod(mask.shape)))
    for start in range(0, length, step):
        part = mask.read(mode, start, min(start + step, length))
        if (wrong := (part != 0) & (part != 1)).any():
            raise InputError(
                "mask",
                f"holds {part[wrong][0].item()}",
                "it takes True or 1 where an entry is known, and False or 0 where it is missing",
            )


def dense_data(
    tensor: Slabs, ranks: Ranks, masks: Sequence[Slabs], gaps: bool, holdout: bool
) -> Dense | Masked:
    """The entries that every mask marks. With ``gaps``, NaN is missing too.

    A tensor with nothing missing needs no mask, unless some entries are to be held out.
    """
    if gaps and np.isnan(tensor.energy()).any():
        masks = [tensor.map(lambda _, slab: ~slab.isnan(), dtype=torch.bool), *masks]
    remedy: tuple[str, ...] = (
        "to leave them out, pass mask=, True where the tensor is observed",
        "mask",
    )
    if not masks and not holdout:
        return Dense.of(tensor, ranks, remedy)
    if masks:
        remedy = ("the mask must be False at each of them",)
    mask, *others = masks or [
        tensor.map(lambda _, x: x.new_ones((), dtype=torch.bool).expand(x.shape), dtype=torch.bool)
    ]
    if others:
        mask = mask.map(
            lambda span, seen: torch.stack([seen, *(x.within(span) for x in others)]).all(0)
        )
    data = Dense.of(zeroed(tensor, mask), {}, remedy)
    masked = Masked(data.tensor, mask, data.energy, data.scales)
    return data if (masked.count == np.prod(tensor.shape[1:])).all() and not holdout else masked
