"""The tangent projection on the Stiefel manifold, and what it tells about a step."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._dispatch import on_kernel
from ._norms import as_real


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


def to_host(values: Tensor) -> np.ndarray:
    """Scalars for control flow. NumPy handles them several times faster than torch does."""
    return values.numpy(force=True).astype(np.float64, copy=False)


def measure(point: Tensor, gradient: Tensor, target: Tensor) -> Geometry:
    """Measure the move from ``point`` to ``target``. All three have shape (batch, n, r)."""
    if on_kernel(point):
        return Geometry(*torch.ops.torch_polar._measure.default(point, gradient, target).numpy().T)
    # The squares of a steep objective's gradient would leave the range of its type.
    peak = gradient.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(point.dtype).tiny)
    gradient = gradient / peak
    vectors = as_real(
        torch.stack([gradient, tangent(point, gradient), target - point], 1).flatten(2)
    )
    both = to_host(torch.cat([(vectors @ vectors.mT).flatten(1), peak.flatten(1)], 1)).T
    norms, scale = np.sqrt(both[:9:4]), both[9]
    return Geometry(norms[0] * scale, norms[1] * scale, norms[2], both[5] * scale, both[2] * scale)
