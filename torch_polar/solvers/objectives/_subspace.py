"""One block of a compression objective: h(U) = ‖UᴴV‖², with ∇h(U) = 2 V Vᴴ U."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...linalg import (
    doubled,
    energy,
    measure,
    on_kernel,
    outer_square,
    real_dot,
    to_device,
    to_host,
    unfold,
)
from ...linalg import factor as polar_factor
from ..engine import Block, Move, QueuedMove, least_shift, polar_step

# A squared error below this many eps of the energy is lost in the rounding of V Vᴴ U.
_DELICATE = 1e5
# While V has at most this many entries it stays in the cache, and the kernel takes the whole move.
_COMPILED = 1 << 18
_QUEUED_STEPS = 4


@dataclass(frozen=True)
class Subspace(Block):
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
        return value, (2 * block._pull(image)).to(point.dtype)

    def climb(self, point: Tensor) -> Move | QueuedMove:
        """Polar steps with momentum while they pay, since V cost far more than a step does."""
        if not point.is_cpu:
            return self._unfolded(len(point))._climb_without_waiting(point)
        if on_kernel(point) and not self.squared and math.prod(self.tensor.shape[1:]) <= _COMPILED:
            climb = torch.ops.torch_polar._climb_subspace.default
            return Move.compiled(*climb(self.tensor, self.axis, point, self.energy.tolist()))

        plain, (size, rank) = self._unfolded(len(point)), point.shape[1:]
        cheaper = not self.squared and size <= min(6 * rank, plain.tensor.shape[2])
        # Take the cheapest form of V whose rounding does not hide the error.
        for wide, square in ((False, cheaper), (True, cheaper), (True, False)):
            matrix = doubled(plain.tensor) if wide else plain.tensor
            matrix = outer_square(matrix) if square else matrix
            block = replace(plain, tensor=matrix, squared=square or self.squared)
            first, image = block._image(point)
            if resolves := block._resolves(first):
                break
        gradient = 2 * block._pull(image)
        # Far below a typical eigenvalue, kept or discarded: it slows nothing, and it holds still
        # the columns that V does not determine.
        visible = np.maximum(block.energy * (1 - 16 * torch.finfo(point.dtype).eps) - first, 0)
        shift = np.minimum(visible, first) / (100 * size) + least_shift(point)

        start = target = point.to(gradient.dtype)
        value = first
        if size > rank and (resolves or block.squared):
            target, value = block._with_momentum(start, first, gradient / 2, shift)
        elif size > rank:
            for _ in range(2):
                target = polar_step(target, *block._stable_pull(image, shift))
                value, image = block._image(target)
        return Move(target.to(point.dtype), first, value, measure(start, gradient, target)[:3])

    def _climb_without_waiting(self, point: Tensor) -> QueuedMove:
        """A fixed number of steps, in the form of V that is safe at any error."""
        block, (size, rank) = replace(self, tensor=doubled(self.tensor)), point.shape[1:]
        start = target = doubled(point)
        first, image = block._image_on_device(start)
        value, gradient = first, 2 * block._pull(image)
        whole, eps = to_device(self.energy, first), torch.finfo(point.dtype).eps
        visible = (whole * (1 - 16 * eps) - first).clamp_min(0)
        shift = visible.minimum(first) / (100 * size) + least_shift(point)
        resolves = whole - first >= _DELICATE * torch.finfo(first.dtype).eps * whole
        previous = pull = gradient / 2
        for step in range(_QUEUED_STEPS if size > rank else 0):
            trial = polar_step(target, torch.lerp(previous, pull, 1 + step / (step + 1.5)), shift)
            reached, seen = block._image_on_device(trial)
            better = (reached >= value) & (resolves | self.squared)
            value, better = torch.where(better, reached, value), better.view(-1, 1, 1)
            target, image = torch.where(better, trial, target), torch.where(better, seen, image)
            previous, pull = pull, block._pull(image)
        if size > rank:
            pull, shift = (pull, shift) if self.squared else block._stable_pull(image, shift)
            target = polar_step(target, pull, shift)
            value = block._image_on_device(target)[0]
        move = QueuedMove.of(start, gradient, target, first, value)
        return move._replace(target=target.to(point.dtype))

    def _stable_pull(self, image: Tensor, shift: Any) -> tuple[Tensor, Any]:
        """Spans what the gradient spans, without squaring V's condition number. And its shift."""
        return self._pull(polar_factor(image)), (shift / 100) ** 0.5

    def _with_momentum(
        self, point: Tensor, first: np.ndarray, pull: Tensor, shift: np.ndarray
    ) -> tuple[Tensor, np.ndarray]:
        value, previous, rounding = first, pull, 8 * torch.finfo(pull.dtype).eps * first
        for step in range(10):
            trial = polar_step(point, torch.lerp(previous, pull, 1 + step / (step + 1.5)), shift)
            reached, image = self._image(trial)
            if step and (reached < value - rounding).any():
                break
            point, value, gain = trial, reached, reached - value
            enough = np.maximum(0.03 * (value - first), 1e-5 * (self.energy - first) + rounding)
            if (gain <= enough).all():
                break
            previous, pull = pull, self._pull(image)
        return point, value

    def _unfolded(self, batch: int) -> "Subspace":
        """The same block as a matrix and an energy for each of the batch."""
        matrix, whole = (
            unfold(self.tensor, self.axis),
            self.energy.repeat(batch // len(self.energy)),
        )
        if 1 < len(matrix) < batch:
            matrix = matrix.repeat_interleave(batch // len(matrix), 0)
        return replace(self, tensor=matrix, axis=1, energy=whole)

    def _resolves(self, value: np.ndarray) -> bool:
        least = _DELICATE * torch.finfo(self.tensor.dtype).eps * self.energy
        return bool((self.energy - value >= least).all())

    def _image(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        value, image = self._image_on_device(point)
        return to_host(value), image

    def _image_on_device(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """h(U), and UᴴV, or V Vᴴ U if ``squared``."""
        u = point.to(self.tensor.dtype)
        image = self.tensor @ u if self.squared else u.mH @ self.tensor
        return real_dot(u, image) if self.squared else energy(image), image

    def _pull(self, image: Tensor) -> Tensor:
        """V Vᴴ U."""
        return image if self.squared else self.tensor @ image.mH


class SingularVectors(Subspace):
    """HOOI's block: the exact maximiser of h."""

    def climb(self, point: Tensor) -> Move:
        block, rank = self._unfolded(len(point)), point.shape[2]
        vectors = torch.linalg.svd(block.tensor, full_matrices=block.tensor.shape[2] < rank).U
        target = vectors[..., :rank].to(point.dtype).expand_as(point)
        value, gradient = block.evaluate(point)
        return Move(target, value, block._image(target)[0], measure(point, gradient, target)[:3])
