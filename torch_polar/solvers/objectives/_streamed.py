"""The block h(U) = ‖UᴴV‖² of a sparse tensor, where V is too large to form.

Each product with V is a pass over the stored entries. The step is that of HOQRI, with a polar
factor for its QR, which makes it the paper's LMPD.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...linalg import Move, energy, least_shift, real_dot, to_host
from ...linalg import factor as polar_factor
from ..data import Unfolding
from ..engine import Block


@dataclass(frozen=True)
class Streamed(Block):
    """Only a sweep's ``last`` block spends a pass on h at its target."""

    matrix: Unfolding
    last: bool

    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        core = self.matrix.adjoint_times(point)[0]
        return to_host(energy(core)), self.matrix.times(2 * core.mH)[0]

    def ascent_step(self, point: Tensor) -> Move:
        core = self.matrix.adjoint_times(point)[0]
        value, rows = to_host(energy(core)), polar_factor(core)
        # This spans what the gradient spans, without squaring V's condition number.
        direction = self.matrix.times(rows.mH)[0]
        shift = np.sqrt(value) * (16 * torch.finfo(point.dtype).eps) + least_shift(point)
        direction.addcmul_(point, torch.from_numpy(shift).to(point).view(-1, 1, 1))
        target = polar_factor(direction)
        # ∇h is the direction times this small matrix. Factors may be huge, so none is copied.
        rest = 2 * rows @ core.mH
        normal = point.mH @ direction
        tangent = direction.baddbmm_(point, normal, alpha=-1)
        across = to_host(real_dot(rest, tangent.mH @ tangent @ rest)).clip(0)
        moved = to_host(energy(torch.sub(target, point, out=direction)))
        norms = np.sqrt([across + to_host(energy(normal @ rest)), across, moved])
        after = to_host(energy(self.matrix.adjoint_times(target)[0])) if self.last else value
        return Move.known(target, value, after, *norms)
