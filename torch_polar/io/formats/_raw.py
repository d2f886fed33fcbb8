"""Raw binary: numbers and nothing else, so the user gives the shape and the type."""

import math
import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._text import shape_text
from ..arrays import Listing, Refusal, mapped, single

# NumPy reads these as 64 bits, and C as 32.
_UNCLEAR = ("float", "int", "uint", "long", "complex")


def scan(
    path: Path,
    shape: Sequence[int] | None = None,
    stored_dtype: Any = None,
    offset: int = 0,
    order: str = "C",
) -> Listing:
    if shape is None or stored_dtype is None:
        raise Refusal(
            "raw binary does not say what it holds; give --shape and --stored-dtype (shape= and "
            "stored_dtype= in Python), as in --shape 100,500,500 --stored-dtype float32"
        )
    dtype, sizes = _number_type(stored_dtype), [operator.index(n) for n in shape]
    if order not in ("C", "F"):
        raise Refusal(f"the order {order!r} is not known; use C (last index fastest) or F")
    if offset < 0 or sizes.count(-1) > 1 or not all(n > 0 or n == -1 for n in sizes):
        raise Refusal("the sizes must be positive, but for one -1, and the offset at least 0")
    held = path.stat().st_size - offset
    if -1 in sizes:
        sizes[sizes.index(-1)] = max(1, held // (-math.prod(sizes) * dtype.itemsize))
    if (needed := math.prod(sizes) * dtype.itemsize) != held:
        header = f", or skip a header with --offset {offset + held - needed}" * (held > needed)
        raise Refusal(
            f"{shape_text(sizes)} {dtype.name} takes {needed:,} bytes and the file has "
            f"{max(0, held):,}; check --shape and --stored-dtype{header}"
        )
    modes = range(len(sizes))
    return single(mapped(path, sizes, dtype, offset, modes if order == "C" else modes[::-1]))


def _number_type(name: Any) -> np.dtype:
    text = str(name).removeprefix("torch.")
    try:
        dtype = np.dtype(text if text != str(name) else name)
    except (TypeError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biufc" or text in _UNCLEAR:
        raise Refusal(
            f"{text!r} is not a type of number with a size; give one such as uint16 or float32, "
            "or for big-endian data '>u2' or '>f4'"
        )
    return dtype
