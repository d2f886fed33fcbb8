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


class Move(NamedTuple):
    """A move Δ from a point with Euclidean gradient G and Riemannian gradient g, per batch item."""

    euclidean2: np.ndarray  # ‖G‖²
    riemannian2: np.ndarray  # ‖g‖²
    length2: np.ndarray  # ‖Δ‖²
    slope: np.ndarray  # ⟨g, Δ⟩
    euclidean_slope: np.ndarray  # ⟨G, Δ⟩


def to_host(values: Tensor) -> np.ndarray:
    """Scalars for control flow. NumPy handles them several times faster than torch does."""
    return values.numpy(force=True).astype(np.float64, copy=False)


def measure(point: Tensor, gradient: Tensor, target: Tensor) -> Move:
    """Measure the move from ``point`` to ``target``. All three have shape (batch, n, r)."""
    if on_kernel(point):
        return Move(*torch.ops.torch_polar._measure.default(point, gradient, target).numpy().T)
    vectors = as_real(
        torch.stack([gradient, tangent(point, gradient), target - point], 1).flatten(2)
    )
    inner = to_host(vectors @ vectors.mT)
    return Move(inner[:, 0, 0], inner[:, 1, 1], inner[:, 2, 2], inner[:, 1, 2], inner[:, 0, 2])
