"""Random matrices that a seed makes the same on every device and in both precisions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._dispatch import factor as polar_factor


def gaussian(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    # Single precision draws are several times faster.
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(tuple(shape), dtype=dtype, device="cpu", generator=generator).to(like)


def nudged(point: Tensor, size: float, generator: torch.Generator) -> Tensor:
    """Each column turned by about ``size`` in a random direction."""
    noise = gaussian(point.shape, point, generator)
    return polar_factor(torch.add(point, noise, alpha=size / point.shape[-2] ** 0.5))
