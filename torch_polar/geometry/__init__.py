"""The Stiefel manifold, and parameters that stay on it.

Users get ``Stiefel``, ``StiefelParameter``, ``orthogonal`` and ``remove_orthogonal``. The rest is
for the other packages.
"""

from ._callers import users_stack_level
from ._constraint import restore, restore_swapped
from ._distance import drift, tolerance
from ._geoopt import geoopt
from ._monitor import is_tracing, stop_checking_in_backward
from ._orthogonal import orthogonal, remove_orthogonal
from ._parameter import StiefelParameter
from ._shards import FSDP1_ADVICE, is_dtensor, laid_out_like
from ._stiefel import Stiefel, matrix_shape
from ._watch import warn_of_drift

__all__ = [
    "FSDP1_ADVICE",
    "Stiefel",
    "StiefelParameter",
    "drift",
    "geoopt",
    "is_dtensor",
    "is_tracing",
    "laid_out_like",
    "matrix_shape",
    "orthogonal",
    "remove_orthogonal",
    "restore",
    "restore_swapped",
    "stop_checking_in_backward",
    "tolerance",
    "users_stack_level",
    "warn_of_drift",
]
