"""Anderson mixing: slow sweeps begin from a better guess than the last point.

Mixing heads for the nearest fixed point, be it a saddle. Where it points against the sweep,
momentum takes its place, and that leaves a saddle quickly. Each start is mixed on its own.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg import as_real, doubled, on_kernel, to_device
from ...linalg import factor as polar_factor
from ._problem import Factors, Objective

_DEPTH = 6


class Mixing(NamedTuple):
    """The last few sweeps."""

    usable: np.ndarray  # how many of them each start may use
    step: np.ndarray  # the length of the last
    begin: Factors | None = None  # where it began; None while sweeps need no help
    history: Tensor | None = None  # the ends and the moves of those before: (2, batch, sweeps, ·)

    @classmethod
    def empty(cls, batch: int) -> "Mixing":
        return cls(np.zeros(batch, dtype=int), np.full(batch, np.inf))


def remember(mixing: Mixing, begin: Factors, kept: np.ndarray, step: np.ndarray) -> Mixing:
    """After a sweep from ``begin``. The starts whose sweep was not ``kept`` forget their past."""
    if mixing.begin is None and (step <= mixing.step / 3).all():
        return mixing._replace(step=step)
    return Mixing((mixing.usable + 1) * kept, step, begin, mixing.history)


def extrapolate(mixing: Mixing, objective: Objective, end: Factors) -> tuple[Factors, Mixing]:
    """Where to begin the next sweep: ``end`` itself if there is no better guess."""
    if mixing.begin is None:
        return end, mixing
    if (own := objective.guess(end, mixing.usable)) is not None:
        return own, mixing
    free = objective.order
    points = [mixing.begin[i] for i in free] + [end[i] for i in free]
    compiled = all(on_kernel(x) and x.dtype == points[0].dtype for x in points)
    mix = torch.ops.torch_polar._extrapolate.default if compiled else _mix
    *guesses, history = mix(points, mixing.history, mixing.usable.tolist(), _DEPTH)
    guess = dict(zip(free, guesses, strict=True))
    begin = [guess.get(i, x) for i, x in enumerate(end)] if mixing.usable.max() > 1 else end
    return begin, mixing._replace(history=history)


def _mix(points: Factors, history: Tensor | None, usable: list[int], depth: int) -> list[Tensor]:
    """From each factor before the last sweep and each after it: the guesses, then the history."""
    ends = points[len(points) // 2 :]
    begin, end = torch.cat([as_real(x.flatten(1)) for x in points], 1).chunk(2, 1)
    last = torch.stack([end, end - begin]).unsqueeze(2)
    history = last if history is None else torch.cat([history[:, :, 1 - depth :], last], 2)
    if (count := history.shape[2]) < 2:
        return [*ends, history]
    both = torch.cat([history[1], history[0, :, :-1] - end.unsqueeze(1)], 1)
    inner = doubled(both[:, :count] @ both.mT)
    weights = _weights(
        inner[:, :, :count], inner[:, -1, count:], to_device(np.array(usable), inner)
    )
    mix = weights.unsqueeze(1).to(end.dtype)
    flat = torch.baddbmm(end.unsqueeze(1), mix, both[:, count:])[:, 0]
    guesses = []
    sizes = [x[0].numel() * (1 + x.is_complex()) for x in ends]
    for part, x in zip(flat.split(sizes, 1), ends, strict=True):
        part = torch.complex(part[:, ::2], part[:, 1::2]) if x.is_complex() else part
        guesses.append(polar_factor(part.to(x.dtype).reshape(x.shape)))
    return [*guesses, history]


def _weights(inner: Tensor, along: Tensor, usable: Tensor) -> Tensor:
    """How much of (earlier end − last end) to add.

    ``inner`` holds the moves' inner products, ``along`` those of the last with each offset.
    """
    used = torch.arange(inner.shape[1] - 1, 0, -1, device=inner.device) < usable[:, None]
    last = inner[:, -1, -1, None]
    right = (last - inner[:, -1, :-1]) * used
    matrix = inner[:, :-1, :-1] - inner[:, :-1, -1:] + (last - inner[:, -1, :-1])[:, None]
    matrix *= used[:, None] & used[:, :, None]
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal += 1e-6 * (diagonal + last) + torch.finfo(inner.dtype).tiny
    weights = torch.linalg.solve_ex(matrix, right[..., None])[0][..., 0]

    backward = (weights * along).sum(1) < -last[:, 0]
    weights.masked_fill_(backward[:, None], 0)
    weights[:, -1].masked_fill_(backward & (along[:, -1] < 0) & used[:, -1], -1)
    return weights
