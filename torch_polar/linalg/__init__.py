"""Polar decomposition and mode products."""

from ._kernel import kernel_info
from ._polar import polar, polar_factor

__all__ = ["kernel_info", "polar", "polar_factor"]
