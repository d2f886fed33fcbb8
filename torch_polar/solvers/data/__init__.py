"""Where a tensor lives and which entries it has, behind the interface of ``_interface.py``."""

from ._holdout import Gaps
from ._hosvd import smallest_corner
from ._inputs import as_floating, as_modes, as_torch, as_weights
from ._interface import MOST_UNFOLDED, Complete, Contraction, Data, Ranks, Unfolding, total
from ._masks import unmasked
from ._means import Means
from ._observed import Model, Observed, core_size, folded, free_parameters, per_start, unfolded
from ._open import Given
from ._sources import Layout, Source

__all__ = [
    "MOST_UNFOLDED",
    "Complete",
    "Contraction",
    "Data",
    "Gaps",
    "Given",
    "Layout",
    "Means",
    "Model",
    "Observed",
    "Ranks",
    "Source",
    "Unfolding",
    "as_floating",
    "as_modes",
    "as_torch",
    "as_weights",
    "core_size",
    "folded",
    "free_parameters",
    "per_start",
    "smallest_corner",
    "total",
    "unfolded",
    "unmasked",
]
