"""Where sweeps begin: at the user's factors, at random, or at what each kind of fit finds."""

from ._completion import staged_start, start_from_means, swept
from ._diagonal import diagonal_start
from ._given import checked_start, given_factors, orthonormal, with_random_starts
from ._tucker import narrow_factors, tucker_start

__all__ = [
    "checked_start",
    "diagonal_start",
    "given_factors",
    "narrow_factors",
    "orthonormal",
    "staged_start",
    "start_from_means",
    "swept",
    "tucker_start",
    "with_random_starts",
]
