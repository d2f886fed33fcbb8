"""A packed tile: a Tucker form, plus a grid of corrections, with exact entries laid over both."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._bases import split_parts
from ._contexts import accumulate, difference, read_array, write_array
from ._entropy import Reader, Writer
from ._errors import require
from ._exact import Exact, from_bytes
from ._model import Model
from ._numbers import NumberType, times_power_of_two
from ._quantize import pieces


@dataclass(frozen=True)
class Range:
    """The least and the greatest real or imaginary part in a tile, apart from its gaps.

    Decoded values are clipped to it. The tile is coded in units of 2 ** exponent, in which every
    part is less than 1, so that no square overflows.
    """

    number: NumberType
    ends: tuple[np.generic, np.generic]

    @cached_property
    def peak(self) -> float:
        return max(abs(float(end)) for end in self.ends)

    @cached_property
    def exponent(self) -> int:
        return math.frexp(self.peak)[1]

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The ends in its units."""
        low, high = self.to_units(np.array(self.ends)).tolist()
        return low, high

    @cached_property
    def spacing(self) -> float:
        """At least the distance between neighbouring numbers of the type, in its units."""
        return math.ldexp(self.number.spacing(self.peak), -self.exponent)

    def to_units(self, parts: np.ndarray) -> np.ndarray:
        return times_power_of_two(parts, -self.exponent)

    def from_units(self, parts: np.ndarray) -> np.ndarray:
        """Parts of the tile's own type."""
        return self.number.round(times_power_of_two(parts, self.exponent), *map(float, self.ends))


@dataclass(frozen=True, eq=False)
class Grid:
    """A whole number of steps for each part of each entry. Without a model, the entry itself."""

    integers: np.ndarray
    step: float

    def write(self, writer: Writer) -> None:
        """The last and longest mode serves as positions, so that there are few wavefronts."""
        values, order = self.integers.copy(), self.integers.ndim - 1
        writer.real(self.step)
        writer.numbers(difference(values, range(order)))
        write_array(writer, values, order - 1)

    @classmethod
    def read(cls, reader: Reader, shape: tuple[int, ...], parts: int) -> "Grid":
        step, axes = reader.real(), reader.number(0, 2 ** len(shape) - 1, "a set of axes")
        values = read_array(reader, (*shape, parts), len(shape) - 1)
        accumulate(values, axes)
        return cls(values, step)


@dataclass(frozen=True, eq=False)
class Tile:
    """Everything that is stored of a tile. It has no range if all its entries are exact."""

    exact: Exact
    range: Range | None = None
    model: Model | None = None
    grid: Grid | None = None

    def approximation(self) -> np.ndarray:
        """The flat parts in the range's units, before they are rounded."""
        assert self.range
        if self.model:
            parts = split_parts(self.model.array).ravel()
        else:
            parts = np.zeros(self.exact.mask.size * self.range.number.parts)
        return parts + self.grid.integers.ravel() * self.grid.step if self.grid else parts

    def to_array(self) -> np.ndarray:
        """The decoded entries."""
        values = np.empty(self.exact.mask.shape, self.exact.values.dtype)
        if self.range:
            parts, rounded = self.approximation(), split_parts(values).ravel()
            for piece in pieces(len(parts)):
                rounded[piece] = self.range.from_units(parts[piece])
        if len(self.exact.values):
            values[self.exact.mask] = self.exact.values
        return values

    @cached_property
    def data(self) -> bytes:
        """The stream."""
        writer = Writer()
        writer.extend(self.exact.written)
        if self.range:
            writer.raw(
                np.array(self.range.ends, self.range.number.part_dtype.newbyteorder("<")).tobytes()
            )
            writer.numbers(bool(self.model) + 2 * bool(self.grid))
            if self.model:
                self.model.write(writer)
            if self.grid:
                self.grid.write(writer)
        return writer.finish()

    @classmethod
    def read(cls, data: bytes, shape: tuple[int, ...], number: NumberType) -> "Tile":
        """Undo `data`, for a shape that `arranged` gave."""
        reader = Reader(data)
        tile = cls(exact := Exact.read(reader, shape, number.dtype))
        if not exact.everywhere:
            low, high = from_bytes(reader.raw(2 * number.part_dtype.itemsize), number.part_dtype)
            require(-np.inf < float(low) <= float(high) < np.inf, "a range is empty or infinite")
            layers = reader.number(0, 3, "the set of layers")
            model = Model.read(reader, shape, number.parts) if layers & 1 else None
            grid = Grid.read(reader, shape, number.parts) if layers & 2 else None
            tile = cls(exact, Range(number, (low, high)), model, grid)
        reader.finish()
        return tile


def arranged(values: np.ndarray) -> np.ndarray:
    """The view that a tile is coded in: no modes of length 1, and the others from short to long."""
    values = np.atleast_1d(values.squeeze())
    return values.transpose(np.argsort(values.shape, kind="stable"))
