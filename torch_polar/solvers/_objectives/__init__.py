"""What the sweep loop asks of a problem. Each module here holds one objective.

Every matrix has a leading batch axis, for several starts or for independent problems.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...linalg._dispatch import factor as polar_factor
from .._team import Team


def polar_step(point: Tensor, gradient: Tensor, shift: float | np.ndarray) -> Tensor:
    """The paper's step, U ← polar_factor(∇h(U) + γU), with one γ or one for each batch item."""
    if isinstance(shift, np.ndarray) and len(shift) > 1:
        shifts = torch.as_tensor(shift[:, None, None], dtype=point.dtype, device=point.device)
        return polar_factor(torch.addcmul(gradient, shifts, point))
    gamma = shift.item() if isinstance(shift, np.ndarray) else shift
    return polar_factor(torch.add(gradient, point, alpha=gamma))


def least_shift(point: Tensor) -> float:
    """A γ that does nothing but hold still the columns whose gradient is exactly zero."""
    return math.sqrt(torch.finfo(point.dtype).tiny)


class Block(ABC):
    """The objective as a function h of one matrix, with the others held."""

    convex = False
    """If so, every polar step climbs, and ``shift="auto"`` calls :meth:`climb`."""

    @abstractmethod
    def value(self, point: Tensor) -> Tensor:
        """h(U), of shape (batch,)."""

    @abstractmethod
    def gradient(self, point: Tensor) -> Tensor:
        """∇h(U)."""

    def climb(self, point: Tensor, gradient: Tensor) -> Tensor:
        """A point where the convex h is no lower."""
        return polar_step(point, gradient, least_shift(point))


class Objective(ABC):
    """A function f of several matrices with orthonormal columns."""

    unit = 1.0
    """The user's f is this multiple of the values here, which are kept far from overflow."""
    independent = False
    """The batch holds separate problems rather than starts of one."""
    extrapolates = True
    """Sweeps may begin from an extrapolated point."""
    default_tol = 0.0
    """If positive, runs stop on progress by default, and not on stationarity."""
    fixed: Sequence[int] = ()
    """The factors that no sweep moves."""
    team = Team()

    @abstractmethod
    def blocks(self, factors: list[Tensor]) -> Iterator[tuple[int, Block]]:
        """One sweep's blocks. The loop replaces ``factors[i]`` before it asks for the next."""

    def loss(self, value: np.ndarray, factors: list[Tensor] | None) -> np.ndarray:
        """What progress is relative to; it falls as f rises. ``factors`` is None at the start."""
        return -value

    def value(self, *factors: Tensor) -> Tensor:
        """f, differentiable by autograd."""
        index, block = next(self.blocks(list(factors)))
        return block.value(factors[index])
