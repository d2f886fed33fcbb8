"""Reading any kind of array a tile at a time."""

import math
import operator
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._coordinates import is_data_array
from ._bases import MAX_LENGTH
from ._container import MAX_ORDER, MAX_TILE
from ._numbers import TYPE_NAMES, NumberType

# 20 MB of float32. Encoding a tile takes about twelve times that.
_TILE = 5_000_000


@dataclass(frozen=True, eq=False)
class Source:
    """An array, with the type that it is packed in and the value that marks its gaps."""

    array: Any
    shape: tuple[int, ...]
    number: NumberType
    fill_value: np.generic | None

    @classmethod
    def of(cls, array: Any, fill_value: complex | None) -> "Source":
        if is_data_array(array):
            array = array.variable
        if not all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__")):
            array = np.asarray(array)
        if "strided" not in str(getattr(array, "layout", "strided")) or hasattr(array, "tocoo"):
            raise TypeError("a sparse tensor cannot be packed; make it dense first")
        name = getattr(array.dtype, "name", str(array.dtype).removeprefix("torch."))
        if name == "float32" and getattr(array, "stored_dtype", "") == "bfloat16":
            name = "bfloat16"
        if name not in TYPE_NAMES:
            raise TypeError(
                f"cannot pack entries of type {name}; use one of {', '.join(TYPE_NAMES)}"
            )
        if len(array.shape) > MAX_ORDER:
            raise ValueError(
                f"cannot pack {len(array.shape)} modes; reshape to at most {MAX_ORDER}"
            )
        if not getattr(array, "streams", True):  # each slice would read the whole file
            array = np.asarray(array)
        number = NumberType(name)
        return cls(array, tuple(map(int, array.shape)), number, _as_number(fill_value, number))

    def read(self, region: tuple[slice, ...]) -> np.ndarray:
        part = self.array[region]
        torch = sys.modules.get("torch")
        if torch and isinstance(part, torch.Tensor):
            part = (part.float() if self.number.name == "bfloat16" else part).numpy(force=True)
        if np.ma.is_masked(part):
            if self.fill_value is None and part.dtype.kind in "biu":
                raise ValueError("integers have no NaN for the masked entries; give a fill_value")
            part = part.filled(np.nan if self.fill_value is None else self.fill_value)
        part = np.asarray(part)
        if part.dtype.name != self.number.dtype.name and self.number.name != "bfloat16":
            raise TypeError(
                f"the array says that it holds {self.number.name}, but its slices are "
                f"{part.dtype.name}; pass array[...] in its place"
            )
        return part


def _as_number(value: complex | None, number: NumberType) -> np.generic | None:
    if value is None or value != value:  # NaN always marks a gap
        return None
    try:
        with np.errstate(over="raise"):
            converted = number.dtype.type(value)
        if converted == value or not number.is_integer:
            return converted
    except (OverflowError, FloatingPointError, TypeError, ValueError):
        pass
    raise ValueError(f"fill_value {value!r} is not a number of the data's type, {number.name}")


def tile_shape(shape: tuple[int, ...], given: int | Sequence[int] | None) -> tuple[int, ...]:
    """The shape that was asked for, or tiles of about equal sides that divide the tensor evenly."""
    shape = tuple(max(size, 1) for size in shape)
    if given is not None:
        sides = [*map(operator.index, given if np.ndim(given) else [given] * len(shape))]  # type: ignore[arg-type]
        tile = tuple(map(min, sides, shape))
        if len(sides) != len(shape) or min(sides, default=1) < 1 or math.prod(tile) > MAX_TILE:
            raise ValueError(
                f"tile must have {len(shape)} positive sides and at most {MAX_TILE:,} entries, "
                f"got {given}"
            )
        return tile
    counts, sides = [1] * len(shape), list(shape)

    def cut(mode: int, count: int) -> None:
        counts[mode], sides[mode] = count, -(-shape[mode] // count)

    while math.prod(sides) > _TILE:
        mode = sides.index(max(sides))
        cut(mode, counts[mode] + 1 + counts[mode] // 64)
    # A longer mode cannot have a learnt factor. That is worth more cuts, unless they leave little.
    for mode in range(len(shape)):
        if sides[mode] > MAX_LENGTH and math.prod(sides) // sides[mode] >= 256:
            cut(mode, -(-shape[mode] // MAX_LENGTH))
    return tuple(sides)
