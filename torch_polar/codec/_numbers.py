"""The types that can be packed, and rounding to them."""

import math
from dataclasses import dataclass

import numpy as np

# A type is stored as its place in this list.
TYPE_NAMES = (
    *("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float16", "bfloat16", "float32", "float64", "complex64", "complex128"),
)


@dataclass(frozen=True)
class NumberType:
    """One of `TYPE_NAMES`. NumPy has no bfloat16, so those numbers are held in float32."""

    name: str

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("float32" if self.name == "bfloat16" else self.name)

    @property
    def itemsize(self) -> int:
        return 2 if self.name == "bfloat16" else self.dtype.itemsize

    @property
    def parts(self) -> int:
        """2 if complex, else 1."""
        return 1 + (self.dtype.kind == "c")

    @property
    def part_dtype(self) -> np.dtype:
        return np.empty(0, self.dtype).real.dtype

    @property
    def is_integer(self) -> bool:
        return self.dtype.kind in "biu"

    def spacing(self, magnitude: float) -> float:
        """At least the distance between neighbouring numbers up to ``magnitude``."""
        if self.is_integer:
            return 1
        info = np.finfo(self.dtype)
        epsilon = 2.0**-7 if self.name == "bfloat16" else float(info.eps)
        return epsilon * max(magnitude, float(info.tiny))

    def round(self, parts: np.ndarray, low: float, high: float) -> np.ndarray:
        """The nearest numbers between ``low`` and ``high``. The float64 ``parts`` are used up."""
        if self.dtype.kind in "iu":  # the largest 64-bit integers round up to floats beyond them
            high = min(
                high, math.nextafter(np.iinfo(self.dtype).max + 1, 0), np.iinfo(self.dtype).max
            )
        np.clip(parts, low, high, out=parts)
        rounded = (np.rint(parts, out=parts) if self.is_integer else parts).astype(self.part_dtype)
        if self.name == "bfloat16":
            bits = rounded.view(np.uint32)
            bits += 0x7FFF + (bits >> 16 & 1)
            bits &= 0xFFFF0000
        return rounded


def times_power_of_two(values: np.ndarray, exponent: int) -> np.ndarray:
    """A new float64 array. The power itself may be too large or too small for a float."""
    if abs(exponent) < 1000:
        return np.multiply(values, 2.0**exponent, dtype=np.float64)
    with np.errstate(over="ignore"):
        return np.ldexp(values.astype(np.float64), exponent)


def rescale(value: float, exponent: int) -> float:
    """``value`` times a power of two, or infinity."""
    try:
        return math.ldexp(value, exponent)
    except OverflowError:
        return math.inf
