"""The factorised layers, and putting them in the place of dense ones."""

from ._conv import (
    OrthogonalRankConv1d,
    OrthogonalRankConv2d,
    OrthogonalRankConv3d,
    TuckerConv1d,
    TuckerConv2d,
    TuckerConv3d,
    filter_cost,
    is_separable,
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
from ._linear import OrthogonalRankLinear, TuckerLinear, share_input
from ._peft import watch_for_peft as _watch_for_peft
from ._probe import standard_layer
from ._resize import before_narrowing, resize, shapes_of
from ._surgery import (
    check_model,
    copy_with,
    count,
    factorized_type,
    identity_of,
    memory_of,
    obstacles,
    sharing_groups,
    tie,
    tied_layers,
)
from ._variants import add_margins, copy_attributes, variant_of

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
    "add_margins",
    "before_narrowing",
    "check_model",
    "copy_attributes",
    "copy_with",
    "count",
    "factorized_type",
    "filter_cost",
    "identity_of",
    "is_separable",
    "memory_of",
    "multiply_modes",
    "obstacles",
    "pad",
    "positive_integers",
    "resize",
    "shapes_of",
    "share_input",
    "sharing_groups",
    "standard_layer",
    "tie",
    "tied_layers",
    "variant_of",
    "widened",
]

_watch_for_peft()
