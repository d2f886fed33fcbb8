"""The Stiefel manifold, and parameters that stay on it."""

from ._orthogonal import orthogonal
from ._parameter import StiefelParameter
from ._stiefel import Stiefel

__all__ = ["Stiefel", "StiefelParameter", "orthogonal"]
