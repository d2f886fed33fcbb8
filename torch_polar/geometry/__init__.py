"""The Stiefel manifold, and parameters that stay on it."""

from . import _watch  # noqa: F401 (importing it installs its hooks)
from ._orthogonal import orthogonal, remove_orthogonal
from ._parameter import StiefelParameter
from ._stiefel import Stiefel

__all__ = ["Stiefel", "StiefelParameter", "orthogonal", "remove_orthogonal"]
