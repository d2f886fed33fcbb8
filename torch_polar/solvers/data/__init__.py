"""Where a tensor lives (in memory, on disk, on several processes), behind one contraction."""

from ._data import Data
from ._inputs import as_floating, as_modes, as_torch, as_weights, stacked
from ._slabs import Slabs, total
from ._sources import Partition, Source
from ._team import Team

__all__ = [
    "Data",
    "Partition",
    "Slabs",
    "Source",
    "Team",
    "as_floating",
    "as_modes",
    "as_torch",
    "as_weights",
    "stacked",
    "total",
]
