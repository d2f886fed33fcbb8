"""Speeds up slow sweeps by starting each from a better guess than the last point."""

import numpy as np
import torch
from torch import Tensor

from ..linalg._norms import as_real
from ..linalg._tangent import to_host
from ._objectives import polar_factor


def _flatten(factors: list[Tensor]) -> Tensor:
    return torch.cat([as_real(factor.flatten(1)) for factor in factors], 1)


def _unflatten(flat: Tensor, models: list[Tensor]) -> list[Tensor]:
    sizes = [model[0].numel() * (1 + model.is_complex()) for model in models]
    result = []
    for part, model in zip(flat.split(sizes, 1), models, strict=True):
        part = part.to(model.dtype.to_real()).contiguous()
        part = torch.complex(part[:, ::2], part[:, 1::2]) if model.is_complex() else part
        result.append(part.view(model.shape))
    return result


class Extrapolation:
    """Anderson mixing of the last few sweeps, for each start on its own.

    Mixing heads for the nearest fixed point, be it a saddle. Where it points against the sweep,
    momentum takes its place, and that leaves a saddle quickly.
    """

    depth = 6

    def __init__(self, batch: int) -> None:
        self.ends: list[Tensor] = []
        self.moves: list[Tensor] = []
        self.age = np.zeros(batch, dtype=int)  # how many of those each start may use
        self.step = np.full(batch, np.inf)

    def forget(self, starts: np.ndarray) -> None:
        """These starts were sent back to their last point."""
        self.age[starts] = -1

    def guess(self, begin: list[Tensor], end: list[Tensor], step: np.ndarray) -> list[Tensor]:
        """Where to begin the next sweep, after a ``step`` from ``begin`` to ``end``."""
        brisk, self.step = (step <= self.step / 3).all(), step
        if brisk and not self.ends:  # sweeps this good need no help
            return end
        self.ends = [*self.ends[1 - self.depth :], _flatten(end)]
        self.moves = [*self.moves[1 - self.depth :], self.ends[-1] - _flatten(begin)]
        self.age += 1
        count = len(self.ends)
        if count < 2 or (self.age < 2).all():
            return end

        ends = torch.stack(self.ends, 1)
        both = torch.cat([torch.stack(self.moves, 1), ends[:, :-1] - ends[:, -1:]], 1)
        inner = to_host(both[:, :count] @ both.mT)
        weights = self._weights(inner[:, :, :count], inner[:, -1, count:])
        mix = torch.as_tensor(weights[:, None], dtype=ends.dtype, device=ends.device)
        guess = torch.baddbmm(ends[:, -1:], mix, both[:, count:])[:, 0]
        return [polar_factor(matrix) for matrix in _unflatten(guess, end)]

    def _weights(self, inner: np.ndarray, along: np.ndarray) -> np.ndarray:
        """How much of (earlier end − last end) to add.

        ``inner`` holds the moves' inner products, ``along`` those of the last with each offset.
        """
        earlier = inner.shape[1] - 1
        usable = np.arange(earlier, 0, -1) < self.age[:, None]
        last = inner[:, -1, -1, None]
        right = (last - inner[:, -1, :-1]) * usable
        matrix = inner[:, :-1, :-1] - inner[:, :-1, -1:] + (last - inner[:, -1, :-1])[:, None]
        matrix *= usable[:, None] & usable[:, :, None]
        diagonal = np.einsum("bii->bi", matrix)
        diagonal += 1e-6 * (diagonal + last) + 1e-300
        weights = np.linalg.solve(matrix, right[..., None])[..., 0]

        backward = (weights * along).sum(1) < -last[:, 0]
        weights[backward] = 0
        momentum = backward & (along[:, -1] < 0) & usable[:, -1]
        weights[momentum, -1] = -1.0
        return weights
