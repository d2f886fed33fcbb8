"""What the solvers may ask of a tensor, wherever it lives. Axis 0 is always a batch.

All data are :class:`Data`. Those with nothing missing are :class:`Complete`, be they dense or
sparse, in memory, on disk or on several processes. The others are ``Observed``. A method that needs
the other processes calls on them itself, so all must call it together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ..._communicator import Communicator

if TYPE_CHECKING:
    from ._dense import Dense

# Larger unfoldings are not held, as they would take far more memory than the factors do.
MOST_UNFOLDED = 1 << 24

Ranks = Mapping[int, int]
"""The columns of each factor, by its axis, in the order of the factors."""
Piece = tuple[slice, Tensor, Tensor]
"""Some rows of an unfolding, a term to add to them, and the squared residual behind it."""


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum, holding no more than two terms at a time."""
    iterator = iter(terms)
    result = next(iterator)
    for count, term in enumerate(iterator):
        result = result.add_(term) if count else result + term
    return result


class Unfolding(NamedTuple):
    """A matrix S of shape (batch, n, ∏ r), which may be too large to hold.

    Each method makes one pass over the entries, and also gives the squared residual.
    """

    size: int
    pieces: Callable[[], Iterator[Piece]]
    communicator: Communicator

    def times(self, right: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """S times ``right``, or S itself."""
        result, squares = None, []
        for span, sums, squared in self.pieces():
            term = sums if right is None else sums @ right
            squares.append(squared)
            if result is None and term.shape[1] == self.size:
                result = term
                continue
            if result is None:
                result = term.new_zeros(len(term), self.size, term.shape[2])
            result[:, span].add_(term)
        assert result is not None
        return self.communicator.sum(result), self.communicator.sum(total(squares))

    def adjoint_times(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """The conjugate transpose of ``left``, times S."""
        squares = []

        def terms() -> Iterator[Tensor]:
            for span, sums, squared in self.pieces():
                squares.append(squared)
                yield left[:, span].mH @ sums

        return self.communicator.sum(total(terms())), self.communicator.sum(total(squares))


class Contraction(ABC):
    """A tensor, contracted along any of its axes so far."""

    shape: tuple[int, ...]
    communicator: Communicator
    axis: int | None = None
    """The axis along which it lies in slabs, if any does."""
    is_whole: bool = True
    """It is not divided along that axis."""

    @abstractmethod
    def contract(self, axis: int, factor: Tensor, split: bool = False) -> "Contraction":
        """The mode product with Uᴴ. If ``split``, each column of U is an item of the batch."""

    @abstractmethod
    def dense(self) -> Tensor:
        """All of it, on every process."""

    @abstractmethod
    def gram(self, axis: int) -> Tensor:
        """V Vᴴ for the unfolding V, in double precision."""

    def own(self) -> Tensor:
        """This process's part along :attr:`axis`, or without such an axis all of it."""
        return self.dense()

    def in_memory(self) -> Tensor | None:
        """All of it, if that costs nothing."""
        return None

    def holding(self, held: Tensor) -> "Contraction":
        """A contraction of what :meth:`in_memory` gave, in the same form."""
        raise TypeError("the tensor is not in memory")

    def implicit_unfolding(self, axis: int) -> Unfolding | None:
        """The unfolding as an operator, if it is too large to form."""
        return None

    def spread_along_other(self, axis: int) -> bool:
        """Whether the fibres along ``axis`` lie in several slabs, each whole within its own."""
        return not self.is_whole and self.axis not in (None, axis)


class Data(ABC):
    """A tensor to fit, divided by a power of two for each item to keep squares from overflow."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    communicator: Communicator
    scales: np.ndarray
    energy: np.ndarray
    """The sum of each item's squared entries."""
    count: np.ndarray
    """How many entries each item holds."""

    @abstractmethod
    def squared_error(self, factors: Mapping[int, Tensor], core: Tensor) -> np.ndarray:
        """‖A − fit‖² of a Tucker fit, over the known entries and free of cancellation."""

    @property
    def dwarfs_factors(self) -> bool:
        """Whether a dozen copies of the factors are of no concern."""
        return sum(self.shape) <= 1 << 18

    @cached_property
    def weights(self) -> np.ndarray:
        """What each item's squares count for in a sum over all."""
        return (self.scales / self.scales.max()) ** 2

    def unscaled(self, result: Tensor) -> Tensor:
        return result if (self.scales == 1).all() else times(result, self.scales)

    def errors(self, residual: np.ndarray) -> np.ndarray:
        """Each item's relative error, from its squared error."""
        return np.sqrt(residual / np.where(self.energy > 0, self.energy, 1))

    def relative(self, residual: np.ndarray, offset: float = 0.0) -> np.ndarray:
        """The relative error over all items, from their squared errors along the last axis."""
        return np.sqrt(residual @ self.weights / ((self.energy + offset) @ self.weights or 1))

    def cancels(self, residual: np.ndarray) -> bool:
        """Whether a squared error found as ‖A‖² − f has lost too many digits to be reported."""
        return bool((residual <= 16 * torch.finfo(self.dtype).eps ** 0.5 * self.energy).any())


class Complete(Data):
    """A tensor with nothing missing."""

    has_gaps: Literal[False] = False
    tensor: Contraction

    @abstractmethod
    def hosvd(
        self, ranks: Ranks, generator: torch.Generator, effort: str = "usual"
    ) -> Iterator[tuple[Tensor, Contraction | None]]:
        """For each axis in turn, about the leading singular vectors of its unfolding.

        Beside them is the tensor contracted with all so far, if finding them has left that behind.
        The ``effort`` may also be ``"rough"``, or ``"thorough"`` for a tensor of few entries.
        """

    @abstractmethod
    def squared_error_of_terms(self, factors: Mapping[int, Tensor], weights: Tensor) -> np.ndarray:
        """As :meth:`squared_error`, for rank-one terms with ``weights`` of (batch, tensors, r)."""

    @abstractmethod
    def check_structure(self, structure: str, joint: bool) -> None:
        """Raises unless the tensor, or each of a ``joint`` stack, has this symmetry."""

    @abstractmethod
    def is_sparser_than(self, count: int) -> bool:
        """Whether this is one tensor with at most so many entries among zeros."""

    def hosvd_within(self, axes: Sequence[int], error: float) -> list[Tensor] | None:
        """Narrow factors with at most this relative error. None if no spectra are at hand."""
        return None

    def truncation_order(self, ranks: Ranks) -> list[int]:
        """The order of the axes in which :meth:`hosvd` is quickest."""
        return list(ranks)

    def item(self, index: int) -> Self:
        """One tensor of the batch."""
        return self

    def is_unchanged(self) -> bool:
        """Whether the memory or the file behind the tensor still holds what it held."""
        return True

    @property
    def stack(self) -> "Dense":
        """The data as a set of tensors along axis 1."""
        raise TypeError("a set of tensors must be dense")


def times(tensor: Tensor, values: np.ndarray) -> Tensor:
    """Each item, multiplied by its value."""
    shaped = values.reshape(-1, *[1] * (tensor.dim() - 1))
    return tensor * torch.as_tensor(shaped, dtype=tensor.dtype.to_real(), device=tensor.device)
