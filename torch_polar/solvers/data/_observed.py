"""What a fit asks of a tensor that is known at some entries only.

As everywhere, axis 0 is a batch. Unfoldings here have their columns in C order.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ...linalg import to_host
from ._gram import SPARE_COLUMNS, Gram, fibres_for
from ._interface import Data, Piece, Ranks, Unfolding

Choice = Callable[[Sequence[Tensor]], Tensor]
"""Says yes or no to each position, given its index along every axis. The indices may broadcast."""


class Model(NamedTuple):
    """Factors by axis, and the whole core."""

    factors: Mapping[int, Tensor]
    core: Tensor

    def truncated(self, ranks: Mapping[int, int]) -> "Model":
        corner = tuple(slice(ranks.get(axis)) for axis in range(self.core.dim()))
        factors = {axis: x[..., : ranks[axis]].contiguous() for axis, x in self.factors.items()}
        return Model(factors, self.core[corner].contiguous())


def core_size(shape: tuple[int, ...], ranks: Ranks) -> int:
    return math.prod(ranks.get(axis, size) for axis, size in enumerate(shape) if axis)


def free_parameters(shape: tuple[int, ...], ranks: Ranks) -> int:
    """The dimension of the set of tensors with these ranks."""
    return core_size(shape, ranks) + sum(r * (shape[axis] - r) for axis, r in ranks.items())


def unfolded(core: Tensor, axis: int) -> Tensor:
    return core.movedim(axis, 1).flatten(2)


def folded(matrix: Tensor, axis: int, shape: Sequence[int]) -> Tensor:
    """Undoes :func:`unfolded`. Of ``shape``, the batch and that axis are ignored."""
    return matrix.unflatten(2, (*shape[1:axis], *shape[axis + 1 :])).movedim(1, axis)


def per_start(values: Tensor, batch: int) -> Tensor:
    """Each item's values for each of its starts. Those of a lone item broadcast."""
    return values.repeat_interleave(batch // len(values), 0) if 1 < len(values) < batch else values


def scrambled(indices: Iterable[Tensor], seed: int = 0) -> Tensor:
    """A 64-bit hash of each position, so that all slabs and processes choose alike."""
    key = torch.tensor(seed % 2**62)
    for index in indices:
        key = (key + index.long()).mul_(0x2545F4914F6CDD1D)
        key ^= key >> 29 & (1 << 35) - 1
    return key.mul_(0x369DEA0F31A53F85)


class Observed(Data):
    """The known entries of each item."""

    has_gaps: Literal[True] = True

    @abstractmethod
    def counts(self, axis: int) -> Tensor:
        """How many entries each slice along this axis has: (items, n, 1)."""

    @abstractmethod
    def pieces(
        self, axis: int, factors: Mapping[int, Tensor], core: Tensor | None, values: bool
    ) -> Iterator[Piece]:
        """This process's terms of :meth:`residual`."""

    @abstractmethod
    def gram(self, axis: int, fibres: int, model: Model | None) -> Gram:
        """Of the entries less the model's. It takes so many fibres, or more if they have gaps."""

    @abstractmethod
    def split(self, held: Choice) -> tuple[Self, Self]:
        """The entries to fit, and those that are ``held`` out."""

    @abstractmethod
    def minus(self, model: Model) -> Self:
        """The same positions, with the model's values taken from the entries."""

    @abstractmethod
    def neighbours(self) -> np.ndarray:
        """For each axis after the batch, how many entries were tried, and how many of those are
        followed along it by another entry: (order, 2)."""

    @abstractmethod
    def known_in(self, axis: int, donors: Tensor) -> Choice:
        """Whether a position is known once its index i along ``axis`` becomes ``donors[i]``."""

    @abstractmethod
    def limits(self) -> np.ndarray:
        """The least and the greatest real part of each item's entries: (2, items)."""

    def next_columns(
        self, axis: int, count: int, model: Model | None, generator: torch.Generator
    ) -> tuple[Tensor, int]:
        """Columns to add to a model's factor, from its residual: see :meth:`Gram.leading`.

        If a share p of the entries is seen, the Gram matrix shrinks by p² but its diagonal only by
        p. With few entries the excess would drown the rest, so it is removed.
        """
        gram = self.gram(axis, fibres_for(count + SPARE_COLUMNS), model)
        missing = 1 - self.count / float(math.prod(self.shape[1:]))
        excess = gram.diagonal * torch.from_numpy(missing).to(gram.diagonal).view(-1, 1, 1)

        def outside(block: Tensor) -> Tensor:
            if model is None:
                return block
            return block - model.factors[axis] @ (model.factors[axis].mH @ block)

        def apply(block: Tensor) -> Tensor:
            block = outside(block)
            return outside(gram.apply(block).addcmul_(excess, block, value=-1))

        return Gram(apply, gram.diagonal).leading(self, count, 8, generator)

    def residual(
        self,
        axis: int,
        factors: Mapping[int, Tensor],
        core: Tensor | None = None,
        values: bool = True,
    ) -> Unfolding:
        """The entries less the model's, contracted with every Uᴴ but that of ``axis``.

        Without a ``core`` the model is zero, and without ``values`` the entries are.
        """
        pieces = partial(self.pieces, axis, factors, core, values)
        return Unfolding(self.shape[axis], pieces, self.communicator)

    def squared_error(
        self, factors: Mapping[int, Tensor], core: Tensor, values: bool = True
    ) -> np.ndarray:
        axis = min(factors)
        return to_host(
            self.residual(axis, factors, core, values).adjoint_times(factors[axis][..., :1])[1]
        )
