"""The paper's step, and the record of where it went. Every matrix has a leading batch axis."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._dispatch import factor as polar_factor
from ._tangent import measure, measure_on_device
from ._transfers import to_device


def polar_step(point: Tensor, gradient: Tensor, shift: float | np.ndarray | Tensor) -> Tensor:
    """The paper's step, U ← polar_factor(∇h(U) + γU), with one γ or one for each of the batch."""
    if isinstance(shift, np.ndarray):
        shift = to_device(shift, point)
    if isinstance(shift, Tensor):
        return polar_factor(torch.addcmul(gradient, shift.view(-1, 1, 1), point))
    return polar_factor(torch.add(gradient, point, alpha=shift))


def least_shift(point: Tensor) -> float:
    """A γ that does nothing but hold the point still where its gradient is exactly zero."""
    limits = torch.finfo(point.dtype)
    return limits.tiny / limits.eps


class Move(NamedTuple):
    """Where a block went.

    Attributes:
        statistics: Five for each of the batch: h before and after, the norms of the Euclidean and
            the Riemannian gradient at the point that was left, and the length of the move. They may
            still be on the device, so that a sweep can fetch those of all its moves at once.
    """

    target: Tensor
    statistics: Tensor

    @classmethod
    def known(cls, target: Tensor, *statistics: np.ndarray) -> "Move":
        return cls(target, torch.from_numpy(np.array(statistics).T))

    @classmethod
    def measured(
        cls, point: Tensor, gradient: Tensor, target: Tensor, before: np.ndarray, after: np.ndarray
    ) -> "Move":
        return cls.known(target, before, after, *measure(point, gradient, target)[:3])

    @classmethod
    def queued(
        cls, point: Tensor, gradient: Tensor, target: Tensor, before: Tensor, after: Tensor
    ) -> "Move":
        """As :meth:`measured`, without waiting for the device."""
        norms = measure_on_device(point, gradient, target)[:, :3]
        return cls(target, torch.cat([torch.stack([before, after], 1), norms], 1))
