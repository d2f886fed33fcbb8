"""One block of a compression objective: h(U) = ‖UᴴV‖², with ∇h(U) = 2 V Vᴴ U."""

import numpy as np
import torch
from torch import Tensor

from ...linalg._modes import outer_square
from ...linalg._norms import energy, real_dot
from ...linalg._precision import doubled
from ...linalg._tangent import to_host
from . import Block, least_shift, polar_factor, polar_step

# A squared error below this many eps of the energy is lost in the rounding of V Vᴴ U.
_DELICATE = 1e5
_MOST_STEPS = 10


class Subspace(Block):
    """
    Args:
        matrix: V, or V Vᴴ if ``squared``.
        energy: Of the whole tensor; what h leaves of it is the squared error.
        gap: That error as last seen. If given, V Vᴴ may be formed to make many steps cheap.
    """

    convex = True

    def __init__(
        self, matrix: Tensor, energy: np.ndarray, gap: np.ndarray | None, squared: bool = False
    ) -> None:
        self.matrix, self.energy, self.gap, self.squared = matrix, energy, gap, squared
        self._last: tuple[Tensor, Tensor] | None = None

    def _resolves(self, gap: np.ndarray, dtype: torch.dtype) -> bool:
        return bool((gap >= _DELICATE * torch.finfo(dtype).eps * self.energy).all())

    def _square_if_cheaper(self, rank: int, gap: np.ndarray) -> None:
        self.gap = None  # decided once
        size, columns = self.matrix.shape[1:]
        if self.squared or size > min(6 * rank, columns):
            return
        matrix = self.matrix if self._resolves(gap, self.matrix.dtype) else doubled(self.matrix)
        if self._resolves(gap, matrix.dtype):
            self.matrix, self.squared = outer_square(matrix), True

    def _image(self, point: Tensor) -> Tensor:
        """UᴴV, or V Vᴴ U if ``squared``."""
        if self._last is None or self._last[0] is not point:
            if self.gap is not None:
                self._square_if_cheaper(point.shape[2], self.gap)
            u = point if point.dtype == self.matrix.dtype else point.to(self.matrix.dtype)
            self._last = point, self.matrix @ u if self.squared else u.mH @ self.matrix
        return self._last[1]

    def _half_gradient(self, point: Tensor) -> Tensor:
        image = self._image(point)
        return image if self.squared else self.matrix @ image.mH

    def value(self, point: Tensor) -> Tensor:
        image = self._image(point)
        return real_dot(point, image) if self.squared else energy(image)

    def gradient(self, point: Tensor) -> Tensor:
        return (2 * self._half_gradient(point)).to(point.dtype)

    def climb(self, point: Tensor, gradient: Tensor) -> Tensor:
        """Polar steps with momentum while they pay, since V cost far more than a step does."""
        (size, rank), dtype = point.shape[1:], point.dtype
        if size == rank:
            return point
        first = value = to_host(self.value(point))
        gap = self.energy - value
        # Far below a typical eigenvalue, kept or discarded: it slows nothing, and it holds still
        # the columns that V does not determine.
        visible = np.maximum(gap - 16 * torch.finfo(dtype).eps * self.energy, 0)
        shift = np.minimum(visible, value) / (100 * size) + least_shift(point)

        if not self.squared and not self._resolves(gap, dtype):
            for _ in range(2):
                # This spans what the gradient spans, without squaring V's condition number.
                direction = self.matrix @ polar_factor(self._image(point)).mH
                point = polar_step(point, direction, np.sqrt(shift / 100))
            return point

        pull = previous = self._image(point) if self.squared else gradient / 2
        point, rounding = point.to(pull.dtype), 8 * torch.finfo(pull.dtype).eps * value
        for step in range(_MOST_STEPS):
            ahead = torch.lerp(previous, pull, 1 + step / (step + 1.5)) if step else pull
            trial = polar_step(point, ahead, shift)
            gain = to_host(self.value(trial)) - value
            if step and (gain < -rounding).any():
                break
            point, value = trial, value + gain
            if (gain <= np.maximum(0.03 * (value - first), 1e-5 * gap + rounding)).all():
                break
            previous, pull = pull, self._half_gradient(point)
        return point.to(dtype)


class SingularVectors(Subspace):
    """HOOI's block: the exact maximiser of h."""

    def climb(self, point: Tensor, gradient: Tensor) -> Tensor:
        rank = point.shape[2]
        vectors = torch.linalg.svd(self.matrix, full_matrices=self.matrix.shape[2] < rank).U
        return vectors[..., :rank].to(point.dtype)
