"""What the solvers return, in its canonical form."""

from ._canonical import all_orthogonal, sorted_components
from ._fits import CPFit, Solution, TuckerFit

__all__ = ["CPFit", "Solution", "TuckerFit", "all_orthogonal", "sorted_components"]
