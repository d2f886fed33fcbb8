"""The tangent projection on the Stiefel manifold, and what it tells about a step."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._dispatch import on_kernel
from ._norms import as_real
from ._precision import doubled
from ._transfers import to_host


def tangent(point: Tensor, vector: Tensor) -> Tensor:
    """Z − U sym(UᴴZ), for tall U."""
    inner = point.mH @ vector
    return vector - point @ ((inner + inner.mH) / 2)


class Geometry(NamedTuple):
    """A move Δ from a point with Euclidean gradient G and Riemannian gradient g, per batch item."""

    euclidean: np.ndarray  # ‖G‖
    riemannian: np.ndarray  # ‖g‖
    length: np.ndarray  # ‖Δ‖
    slope: np.ndarray  # ⟨g, Δ⟩
    euclidean_slope: np.ndarray  # ⟨G, Δ⟩


def measure(point: Tensor, gradient: Tensor, target: Tensor) -> Geometry:
    """Measure the move from ``point`` to ``target``. All three have shape (batch, n, r)."""
    if on_kernel(point):
        return Geometry(*torch.ops.torch_polar._measure.default(point, gradient, target).numpy().T)
    return Geometry(*to_host(measure_on_device(point, gradient, target)).T)


def measure_on_device(point: Tensor, gradient: Tensor, target: Tensor) -> Tensor:
    """:func:`measure` as a tensor of shape (batch, 5), which does not wait."""
    # The squares of a steep objective's gradient would leave the range of its type.
    peak = gradient.abs().amax((1, 2)).clamp_min(torch.finfo(point.dtype).tiny)
    gradient = gradient / peak.view(-1, 1, 1)
    vectors = as_real(
        torch.stack([gradient, tangent(point, gradient), target - point], 1).flatten(2)
    )
    inner = doubled(vectors @ vectors.mT)
    euclidean, riemannian, length = inner.diagonal(dim1=1, dim2=2).sqrt().T
    slope, euclidean_slope = inner[:, 1, 2] * peak, inner[:, 0, 2] * peak
    return torch.stack([euclidean * peak, riemannian * peak, length, slope, euclidean_slope], 1)
