"""A tile as it was given, and how far a packed tile is from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._bases import join_parts, split_parts
from ._exact import Exact
from ._model import Model
from ._numbers import NumberType
from ._quantize import energy, pieces
from ._tile import Grid, Range, Tile, arranged

# Another machine's matrix products may round differently, by far less than this in a tile's units.
DRIFT = 2.0**-44


class Errors(NamedTuple):
    """In the tile's units: the sum of squares, and the largest."""

    squared: float
    largest: float


Candidate = tuple[Tile, Errors]


@dataclass(frozen=True, eq=False)
class Original:
    """The entries of a tile, its gaps, and the range of the rest."""

    values: np.ndarray
    gaps: Exact
    range: Range
    fill_value: np.generic | None

    @classmethod
    def of(
        cls, values: np.ndarray, number: NumberType, fill_value: np.generic | None
    ) -> "Original":
        values = np.ascontiguousarray(arranged(values), number.dtype)
        mask = ~np.isfinite(values)
        if fill_value is not None:
            mask |= values == fill_value
        gaps = Exact(mask, values[mask])
        parts = split_parts(values[~mask] if len(gaps.values) else values)
        parts = parts if parts.size else np.zeros(1, parts.dtype)
        return cls(values, gaps, Range(number, (parts.min(), parts.max())), fill_value)

    @property
    def observed(self) -> int:
        """The number of real and imaginary parts outside the gaps."""
        return (self.values.size - len(self.gaps.values)) * (1 + (self.values.dtype.kind == "c"))

    @cached_property
    def tensor(self) -> np.ndarray:
        """In the range's units, as float64 or complex128, and zero in the gaps."""
        values = self.values
        if len(self.gaps.values):
            values = np.where(self.gaps.mask, values.dtype.type(0), values)
        return join_parts(self.range.to_units(split_parts(values)))

    def tile(self, model: Model | None = None, grid: Grid | None = None) -> Tile:
        """The packed tile with these layers."""
        return Tile(self.gaps) if self.gaps.everywhere else Tile(self.gaps, self.range, model, grid)

    def verbatim(self) -> Tile:
        """The tile that loses nothing."""
        return Tile(Exact(np.ones(self.values.shape, bool), self.values.ravel()))

    def measure(self, tile: Tile, bound: float = math.inf) -> Candidate:
        """The errors of ``tile`` once decoded, on whichever machine is worst for each entry.

        Entries that would be off by more than ``bound``, or be taken for a gap, are made exact.
        """
        if not tile.range:
            return tile, Errors(0, 0)
        extent, parts = tile.range, tile.range.number.parts
        approximation = tile.approximation().reshape(-1, parts)
        wanted, mask = split_parts(self.tensor).reshape(-1, parts), self.gaps.mask.flatten()
        drift = DRIFT if tile.model else 0
        squared = largest = 0.0
        for piece in pieces(len(mask)):
            exact = mask[piece]
            errors = self._distances(approximation[piece], wanted[piece], drift, exact)
            errors = errors[:, 0] if parts == 1 else np.hypot(*errors.T) * (1 + 2.0**-50)
            if bound < math.inf:
                exact |= errors > bound
            if exact.any():
                errors *= ~exact
            squared, largest = squared + energy(errors), max(largest, float(errors.max()))
        if np.count_nonzero(mask) > len(self.gaps.values):
            patched = Exact(mask.reshape(self.values.shape), self.values.ravel()[mask])
            tile = (
                Tile(patched)
                if patched.everywhere
                else Tile(patched, extent, tile.model, tile.grid)
            )
        return tile, Errors(squared, largest)

    def _distances(
        self, approximation: np.ndarray, wanted: np.ndarray, drift: float, exact: np.ndarray
    ) -> np.ndarray:
        """A bound on the error of each part. Marks as ``exact`` what may become the fill value."""
        extent = self.range
        if not extent.number.is_integer and self.fill_value is None:
            errors = np.abs(approximation.clip(*extent.limits) - wanted)
            if extent.spacing + drift < 1e-4 * errors.mean():  # then rounding hardly matters
                return errors + (extent.spacing + drift)
        low, high = (extent.from_units(approximation + shift) for shift in (-drift, drift))
        if self.fill_value is not None:
            fill = split_parts(np.array([self.fill_value]))
            exact |= ((low <= fill) & (fill <= high)).all(1)
        # Since low <= high, this is the larger of the two distances.
        errors = np.maximum(extent.to_units(high) - wanted, wanted - extent.to_units(low))
        # Integers that float64 cannot hold were themselves rounded.
        return errors + 2.0**-52 if extent.number.is_integer and extent.exponent > 53 else errors
