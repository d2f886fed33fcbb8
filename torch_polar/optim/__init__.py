"""The optimizer that keeps Stiefel parameters orthonormal."""

from ._optimizer import StiefelPolarOptimizer

__all__ = ["StiefelPolarOptimizer"]
