"""The leading subspace of an unfolding V: the maximiser of h(U) = ‖UᴴV‖², with ∇h(U) = 2 V Vᴴ U."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._dispatch import factor as polar_factor
from ._dispatch import on_kernel
from ._modes import is_small, outer_square, unfold
from ._norms import energy, real_dot
from ._precision import doubled
from ._step import Move, least_shift, polar_step
from ._transfers import to_device, to_host


class AscentRule(NamedTuple):
    """The constants of :meth:`Subspace.ascent_step`. The kernel gets them in this order."""

    delicate: float = 1e5  # below so many eps of the energy, V Vᴴ U hides the squared error
    square_up_to: int = 6  # with at most so many rows for each column of U, V Vᴴ is formed
    steps: int = 10  # the most in a move
    stable_steps: int = 2  # which take their place if the error is delicate
    shift: float = 0.01  # γ over a typical eigenvalue, kept or discarded
    momentum_delay: float = 1.5  # the steps after which the momentum is one half
    least_gain: float = 0.03  # the steps end when one gains less than this share of the move,
    least_of_error: float = 1e-5  # or than this share of the squared error


ASCENT_RULE = AscentRule()
# A GPU takes fewer steps, since it takes them all without waiting to be told.
_QUEUED_STEPS = 4


@dataclass(frozen=True)
class Subspace:
    """
    Attributes:
        tensor: Its fibres along ``axis`` are the columns of V, or of V Vᴴ if ``squared``.
        energy: Of each tensor that is fitted. What h leaves of it is the squared error.
    """

    tensor: Tensor
    axis: int
    energy: np.ndarray
    squared: bool = False

    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        block = self._unfolded(len(point))
        value, image = block._image(point)
        return to_host(value), (2 * block._pull(image)).to(point.dtype)

    def ascent_step(self, point: Tensor) -> Move:
        """Polar steps with momentum while they pay, since V cost far more than a step does.

        ``csrc/solvers/moves.h`` has the same move for the CPU.
        """
        rule = ASCENT_RULE
        if on_kernel(point) and not self.squared:
            ascend = torch.ops.torch_polar._ascend_subspace.default
            return Move(*ascend(self.tensor, self.axis, point, self.energy.tolist(), rule))
        block, first, image = self._unfolded(len(point))._cheapest_form(point)
        start = target = point.to(block.tensor.dtype)
        (size, rank), whole = point.shape[1:], to_device(block.energy, first)
        # So small a shift slows nothing, and it holds still the columns that V does not determine.
        visible = (whole * (1 - 16 * torch.finfo(point.dtype).eps) - first).clamp_min(0)
        shift = visible.minimum(first) * (rule.shift / size) + least_shift(point)
        shift = shift.to(start.real.dtype)
        value, pull = first, block._pull(image)
        gradient, previous = 2 * pull, pull

        active = resolves = block._resolves(first) | block.squared
        rounding = 8 * torch.finfo(start.dtype).eps * first
        for step in range((size > rank) * (rule.steps if point.is_cpu else _QUEUED_STEPS)):
            ahead = torch.lerp(previous, pull, 1 + step / (step + rule.momentum_delay))
            trial = polar_step(target, ahead, shift)
            reached, seen = block._image(trial)
            gain = reached - value
            taken = active & (gain >= -rounding) if step else active
            target, value = trial.where(taken.view(-1, 1, 1), target), reached.where(taken, value)
            least = rule.least_of_error * (whole - first) + rounding
            active = taken & (gain > least.maximum(rule.least_gain * (value - first)))
            if point.is_cpu and not active.any():
                break
            previous, pull = pull, block._pull(seen)

        if size > rank and not block.squared and not (point.is_cpu and resolves.all()):
            # These steps span what the gradient spans, without squaring V's condition number.
            stable, shift = start, (rule.shift * shift).sqrt()
            for _ in range(rule.stable_steps):
                stable = polar_step(stable, block._pull(polar_factor(image)), shift)
                reached, image = block._image(stable)
            target = target.where(resolves.view(-1, 1, 1), stable)
            value = value.where(resolves, reached)
        move = Move.queued(start, gradient, target, first, value)
        return move._replace(target=target.to(point.dtype))

    def exact_step(self, point: Tensor) -> Move:
        """HOOI's move, to the leading singular vectors."""
        block, rank = self._unfolded(len(point)), point.shape[2]
        # On a tensor of few entries parts of V decay to nothing, and LAPACK fails on such numbers.
        sizes = block.tensor.abs()
        least = sizes.amax((1, 2), keepdim=True) * torch.finfo(sizes.dtype).eps ** 2
        matrix = block.tensor * (sizes >= least)
        vectors = torch.linalg.svd(matrix, full_matrices=matrix.shape[2] < rank).U
        target = vectors[..., :rank].to(point.dtype).expand_as(point)
        value, gradient = block.evaluate(point)
        after = to_host(block._image(target)[0])
        return Move.measured(point, gradient, target, value, after)

    def _cheapest_form(self, point: Tensor) -> tuple["Subspace", Tensor, Tensor]:
        """The block in the cheapest form whose rounding does not hide the error, and its image.

        A GPU would have to be asked, so it takes the form that is safe at any error.
        """
        size, rank = point.shape[1:]
        cheaper = not self.squared and size <= min(
            ASCENT_RULE.square_up_to * rank, self.tensor.shape[2]
        )
        forms = [(False, cheaper), (True, cheaper)] if point.is_cpu else []
        for wide, square in (*forms, (True, False)):
            matrix = doubled(self.tensor) if wide else self.tensor
            matrix = outer_square(matrix) if square else matrix
            block = replace(self, tensor=matrix, squared=square or self.squared)
            value, image = block._image(point)
            if point.is_cpu and block._resolves(value).all():
                break
        return block, value, image

    def _unfolded(self, batch: int) -> "Subspace":
        """The same block as a matrix and an energy for each of the batch."""
        matrix, whole = (
            unfold(self.tensor, self.axis),
            self.energy.repeat(batch // len(self.energy)),
        )
        if 1 < len(matrix) < batch:
            matrix = matrix.repeat_interleave(batch // len(matrix), 0)
        return replace(self, tensor=matrix, axis=1, energy=whole)

    def _resolves(self, value: Tensor) -> Tensor:
        whole = to_device(self.energy, value)
        return whole - value >= ASCENT_RULE.delicate * torch.finfo(self.tensor.dtype).eps * whole

    def _image(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """h(U), and UᴴV, or V Vᴴ U if ``squared``."""
        u = point.to(self.tensor.dtype)
        image = self.tensor @ u if self.squared else u.mH @ self.tensor
        return real_dot(u, image) if self.squared else energy(image), image

    def _pull(self, image: Tensor) -> Tensor:
        """V Vᴴ U."""
        return image if self.squared else self.tensor @ image.mH


def eigenvectors(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of Hermitian matrices, the largest first."""
    values, vectors = torch.linalg.eigh(-gram)
    return -values, vectors


def truncate_small(
    tensor: Tensor, axis: int, rank: int, basis: Tensor | None
) -> tuple[Tensor, Tensor] | None:
    """The leading singular vectors along an axis, times ``basis``, and the tensor in them.

    The largest entry of each column is positive. None if LAPACK would be quicker than the kernel.
    """
    if tensor.shape[axis] > (32 if tensor.is_complex() else 64) or not is_small(tensor, 4):
        return None
    return torch.ops.torch_polar._truncate.default(tensor, axis, rank, basis)
