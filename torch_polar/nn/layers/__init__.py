"""The factorised layers, and putting them in the place of dense ones."""

from ._conv import (
    OrthogonalRankConv1d,
    OrthogonalRankConv2d,
    OrthogonalRankConv3d,
    TuckerConv1d,
    TuckerConv2d,
    TuckerConv3d,
    pad,
)
from ._embedding import TuckerEmbedding
from ._layer import FactorizedLayer
from ._layout import (
    Factors,
    OrthogonalRankLayout,
    Rank,
    TuckerLayout,
    multiply_modes,
    positive_integers,
    widened,
)
from ._linear import OrthogonalRankLinear, TuckerLinear
from ._plain import to_plain
from ._surgery import check_model, copy_with, count, factorized_type, memory_of, obstacles

__all__ = [
    "FactorizedLayer",
    "Factors",
    "OrthogonalRankConv1d",
    "OrthogonalRankConv2d",
    "OrthogonalRankConv3d",
    "OrthogonalRankLayout",
    "OrthogonalRankLinear",
    "Rank",
    "TuckerConv1d",
    "TuckerConv2d",
    "TuckerConv3d",
    "TuckerEmbedding",
    "TuckerLayout",
    "TuckerLinear",
    "check_model",
    "copy_with",
    "count",
    "factorized_type",
    "memory_of",
    "multiply_modes",
    "obstacles",
    "pad",
    "positive_integers",
    "to_plain",
    "widened",
]
