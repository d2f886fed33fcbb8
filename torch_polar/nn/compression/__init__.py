"""Compression of whole networks: forms, calibration, allocation and the report."""

from ._compress import compress_model, fit_weights
from ._report import CompressionReport, CompressionWarning, LayerReport
from ._select import Goal, Selector

__all__ = [
    "CompressionReport",
    "CompressionWarning",
    "Goal",
    "LayerReport",
    "Selector",
    "compress_model",
    "fit_weights",
]
