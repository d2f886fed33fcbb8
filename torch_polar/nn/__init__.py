"""Factorised layers, compression of whole networks, and model files."""

from ._compress import compress
from ._conv import (
    OrthogonalRankConv1d,
    OrthogonalRankConv2d,
    OrthogonalRankConv3d,
    TuckerConv1d,
    TuckerConv2d,
    TuckerConv3d,
)
from ._embedding import TuckerEmbedding
from ._files import load_model, save_model
from ._layer import FactorizedLayer
from ._linear import OrthogonalRankLinear, TuckerLinear
from ._plain import to_plain
from ._report import CompressionReport, LayerReport

__all__ = [
    "CompressionReport",
    "FactorizedLayer",
    "LayerReport",
    "OrthogonalRankConv1d",
    "OrthogonalRankConv2d",
    "OrthogonalRankConv3d",
    "OrthogonalRankLinear",
    "TuckerConv1d",
    "TuckerConv2d",
    "TuckerConv3d",
    "TuckerEmbedding",
    "TuckerLinear",
    "compress",
    "load_model",
    "save_model",
    "to_plain",
]
