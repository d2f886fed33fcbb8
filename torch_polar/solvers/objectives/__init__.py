"""What the solvers maximise: one formula to a file."""

from ._autograd import Autograd, checked_value
from ._completion import AMPLE, Carried, Completion, filled_block
from ._compression import Compression
from ._diagonal import Diagonal
from ._least_squares import Prior
from ._multilinear import Multilinear

__all__ = [
    "AMPLE",
    "Autograd",
    "Carried",
    "Completion",
    "Compression",
    "Diagonal",
    "Multilinear",
    "Prior",
    "checked_value",
    "filled_block",
]
