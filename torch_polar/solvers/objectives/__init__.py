"""What the solvers maximise: one formula to a file."""

from ._autograd import Autograd, checked_value
from ._completion import Carried, Completion, filled_block
from ._compression import Compression
from ._diagonal import Diagonal
from ._multilinear import Multilinear
from ._subspace import Subspace

__all__ = [
    "Autograd",
    "Carried",
    "Completion",
    "Compression",
    "Diagonal",
    "Multilinear",
    "Subspace",
    "checked_value",
    "filled_block",
]
