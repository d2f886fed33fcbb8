"""How one block moves: with the paper's fixed shift γ, or with one that adapts."""

import numpy as np
import torch
from torch import Tensor

from ..linalg._tangent import Move, measure, to_host
from ._objectives import Block, Objective, least_shift, polar_step


class FixedShift:
    """The paper's algorithms, to the letter."""

    def __init__(self, objective: Objective, shift: float) -> None:
        self.shift = shift / objective.unit

    def move(self, index: int, block: Block, point: Tensor) -> tuple[Tensor, Move]:
        gradient = block.gradient(point)
        target = polar_step(point, gradient, self.shift)
        return target, measure(point, gradient, target)


class AdaptiveShift:
    """Raises γ until the step gains enough, and lowers it while steps gain plenty.

    A large enough γ always succeeds on a smooth objective, so no convexity is needed. Each block
    and each start has its own γ.
    """

    def __init__(self, objective: Objective) -> None:
        self.team = objective.team
        self.shifts: dict[int, np.ndarray] = {}

    def move(self, index: int, block: Block, point: Tensor) -> tuple[Tensor, Move]:
        gradient = block.gradient(point)
        if block.convex:
            target = block.climb(point, gradient)
            return target, measure(point, gradient, target)

        value = to_host(block.value(point))
        limits = torch.finfo(point.dtype)
        shift = self.shifts.get(index, np.zeros(len(point)))
        for _ in range(60):
            target = polar_step(point, gradient, shift + least_shift(point))
            move = measure(point, gradient, target)
            back = measure(target, block.gradient(target), point)
            gain = to_host(block.value(target)) - value
            size = np.sqrt(move.euclidean2) + shift
            rounding = 16 * limits.eps * (np.abs(value) + size)
            # Where rounding hides the gain, the slopes at both ends still show it.
            gain = np.where(np.abs(gain) <= rounding, (move.slope - back.slope) / 2, gain)
            # The second term is large when a negative ∇h flips U over, which gains nothing.
            flip = move.euclidean_slope - shift * move.length2 / 2 - 4 * rounding
            expected = np.maximum(move.slope / 2, flip)
            settled = move.length2 <= point.shape[2] * (16 * limits.eps) ** 2
            failed = self.team.agree(1.0 * ~((gain >= expected / 2) | settled)) > 0
            if not failed.any():
                self.shifts[index] = np.where(gain > 1.5 * expected, 0.7 * shift, shift)
                return target, move
            # This much more would have made h convex enough along the step.
            missing = 2 * (expected - gain) / np.maximum(move.length2, limits.tiny)
            missing = np.where(np.isfinite(missing), missing, size)
            shift = np.where(failed, np.maximum(1.5 * shift, shift + missing), shift)
        # Only a kink or a NaN resists every shift. Those starts stay where they are.
        stay = torch.as_tensor(failed, device=point.device).view(-1, 1, 1)
        target = torch.where(stay, point, target)
        return target, measure(point, gradient, target)
