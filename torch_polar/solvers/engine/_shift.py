"""How a block moves: with the paper's fixed shift γ, or with one that adapts."""

import numpy as np
import torch
from torch import Tensor

from ..._communicator import Communicator
from ...linalg import Move, least_shift, measure, polar_step
from ._problem import Block


def fixed_move(block: Block, point: Tensor, shift: float | np.ndarray, last: bool) -> Move:
    """The paper's algorithms, to the letter. Only a sweep's ``last`` block needs h afterwards."""
    value, gradient = block.evaluate(point)
    target = polar_step(point, gradient, shift)
    after = block.evaluate(target)[0] if last else value
    return Move.measured(point, gradient, target, value, after)


def adaptive_move(
    block: Block, point: Tensor, shift: np.ndarray | None, communicator: Communicator
) -> tuple[Move, np.ndarray]:
    """Raises γ until the step gains enough. Also returns the γ to try next time.

    A large enough γ always succeeds on a smooth objective, so no convexity is needed.
    """
    value, gradient = block.evaluate(point)
    eps, least = torch.finfo(point.dtype).eps, least_shift(point)
    shift = np.zeros(len(point)) if shift is None else shift
    for _ in range(60):
        target = block.trial(point, gradient, shift + least)
        after, gradient_after = block.evaluate(target)
        move, gain = measure(point, gradient, target), after - value
        size, squared = move.euclidean + shift, move.length**2
        rounding = 16 * eps * (np.abs(value) + size)
        if (hidden := communicator.broadcast(1.0 * (np.abs(gain) <= rounding)) > 0).any():
            # Where rounding hides the gain, the slopes at both ends still show it.
            back = measure(target, gradient_after, point)
            gain = np.where(hidden, (move.slope - back.slope) / 2, gain)
        # The second term is large when a negative ∇h flips U over, which gains nothing.
        flip = move.euclidean_slope - shift * squared / 2 - 4 * rounding
        expected = np.maximum(move.slope / 2, flip)
        still = squared <= point.shape[2] * (16 * eps) ** 2
        failed = communicator.broadcast(1.0 * ~((gain >= expected / 2) | still)) > 0
        if not failed.any():
            easier = np.where(gain > 1.5 * expected, 0.7, 1) * shift
            return Move.known(target, value, after, *move[:3]), np.where(still, shift / 4, easier)
        # This much more would have made h convex enough along the step. On a steep objective it
        # says little of shorter steps, hence the limit.
        missing = np.fmin(2 * (expected - gain) / np.maximum(squared, eps * eps), 10 * size)
        shift = np.where(failed, np.maximum(1.5 * shift, shift + missing), shift)
    # Only a kink or a NaN resists every shift. Those starts stay where they are.
    stay = torch.as_tensor(failed, device=point.device).view(-1, 1, 1)
    target, after = torch.where(stay, point, target), np.where(failed, value, after)
    return Move.measured(point, gradient, target, value, after), shift * ~failed
