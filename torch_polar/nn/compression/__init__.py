"""Compression of whole networks: forms, calibration, allocation and the report."""

from ._compress import compress, fit_weights
from ._report import CompressionReport, LayerReport
from ._select import Selector, check_goal

__all__ = ["CompressionReport", "LayerReport", "Selector", "check_goal", "compress", "fit_weights"]
