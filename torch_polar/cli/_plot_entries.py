"""The sheet's bottom row for a tensor so sparse that a slice of it would be blank."""

import math
from typing import Any

from ._data import Data

_MOST_POINTS = 5000
_LEAST_DENSITY = 0.01


def is_too_sparse(data: Data) -> bool:
    size = math.prod(data.sources[0].shape)
    return data.stored is not None and 0 < data.stored < _LEAST_DENSITY * size


def draw_entries(panel: Any, fit: Any, data: Data) -> None:
    step = max(1, math.ceil(len(data.tensor.values()) / _MOST_POINTS))
    stored = data.tensor.values()[::step].numpy(force=True)
    fitted = fit.at(data.tensor.indices()[:, ::step]).numpy(force=True)
    residual, kind = stored - fitted, "value"
    if data.tensor.is_complex():
        stored, fitted, residual, kind = abs(stored), abs(fitted), abs(residual), "magnitude"
    points, histogram = panel.subplots(1, 2)
    points.plot(stored, fitted, ".", markersize=3, alpha=0.4, rasterized=True)
    points.axline((0, 0), slope=1, color="0.4", linewidth=1)
    points.set(title="The fit at stored entries", xlabel=f"stored {kind}", ylabel=f"fitted {kind}")
    histogram.hist(residual.astype(float), bins=50 if residual.max() > residual.min() else 1)
    histogram.set(title="Difference", xlabel="stored − fitted", ylabel="entries")
