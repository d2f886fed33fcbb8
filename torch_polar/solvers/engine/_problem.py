"""The description of a problem, which every front end builds.

Every matrix has a leading batch axis. It runs over the independent problems, called items, and
within each item over its starts. Scalars are NumPy arrays along that batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._communicator import ALONE
from ...linalg import Move, polar_step
from ._options import Options

Factors = Sequence[Tensor]


class Block(ABC):
    """The objective as a function h of one matrix, with the others held."""

    @abstractmethod
    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        """h(U) and ∇h(U)."""

    def ascent_step(self, point: Tensor) -> Move | None:
        """A move that is sure not to lower h. Without one, the engine searches for a shift."""
        return None

    def trial(self, point: Tensor, gradient: Tensor, shift: np.ndarray) -> Tensor:
        """The step that this search tries. A larger shift must shorten it."""
        return polar_step(point, gradient, shift)


class Objective(ABC):
    """A function f of several matrices with orthonormal columns. It never changes.

    Work worth keeping, such as partial contractions, travels beside the factors as a ``cache``.
    The engine passes it on unread, and None is always a valid one.
    """

    order: Sequence[int]
    """The factors that a sweep moves, in that order."""
    extrapolates = True
    """Sweeps may begin from an extrapolated point."""
    default_tol = 0.0
    """If positive, runs stop on progress by default, and not on stationarity."""
    homogeneous = False
    """f is a form in each factor, so ∇f cannot vanish at a maximum."""
    items = 1
    """How many independent problems the batch holds."""
    communicator = ALONE

    @abstractmethod
    def block(self, index: int, factors: Factors, cache: Any) -> tuple[Block, Any]:
        """f as a function of one factor, and the cache with what that took."""

    def ascent_sweep(self, factors: Factors) -> tuple[Factors, Tensor, Any] | None:
        """Every block's move in one call, where that is quicker: factors, statistics and cache."""
        return None

    def guess(self, factors: Factors, successes: np.ndarray) -> Factors | None:
        """A better place to begin than mixing finds, given each start's run of good sweeps."""
        return None

    def forget(self, cache: Any, index: int) -> Any:
        """What is still true of the cache once that factor has changed."""
        return None

    def loss(self, value: np.ndarray) -> np.ndarray:
        """What progress is relative to. It falls as f rises."""
        return -value

    def uncertainty(self, loss: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """How far rounding can move the loss, given how far it can move f."""
        return rounding

    def least_loss(self, batch: int) -> np.ndarray | float:
        """A loss this low is the global optimum, as far as rounding can tell."""
        return -np.inf

    def assess(self, value: np.ndarray, factors: Factors, cache: Any) -> tuple[Any, Any, Any]:
        """f, the loss and the cache at the end of a sweep."""
        return value, self.loss(value), cache

    def units(self, batch: int) -> tuple[Any, Any]:
        """Values here stay far from overflow. The user's f is scale² · (value + offset)."""
        return 1.0, 0.0

    def error(self, value: np.ndarray, loss: np.ndarray) -> np.ndarray | None:
        """The relative error of the fit, if f is one. The items are the last axis."""
        return None

    def gradients(self, factors: Factors) -> tuple[np.ndarray, list[Tensor]]:
        """f, and its gradient in each factor of ``order``, all at one point."""
        gradients, cache = [], None
        for index in self.order:
            block, cache = self.block(index, factors, cache)
            value, gradient = block.evaluate(factors[index])
            gradients.append(gradient)
        return value, gradients


class Start(NamedTuple):
    factors: Factors
    cache: Any = None
    usual_count: int = 1  # how many starts to run, unless the user says


@dataclass(frozen=True)
class Problem:
    """What to maximise and how, and the form in which the user sees its factors.

    † = ᵀ is the problem for † = ᴴ in the conjugated factors, so only the edges know of it.
    """

    objective: Objective
    options: Options
    batch: tuple[int, ...] = ()
    conjugate: bool = True


def presented(factors: Factors, batch: tuple[int, ...], conjugate: bool) -> list[Tensor]:
    turned = factors if conjugate else [x.conj().resolve_conj() for x in factors]
    return [x.reshape(*batch, *x.shape[1:]) for x in turned]
