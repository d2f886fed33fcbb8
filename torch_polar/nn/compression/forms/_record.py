"""What calibration has learnt about one layer, at the time that it is surveyed or fitted."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from ...layers import TuckerLayout, widened
from ..calibration import Sensitivity, Spread, spread_of, squared_norm
from ._whitening import Whitening


def full_layout(dense: Any, shape: Any = None) -> TuckerLayout:
    return TuckerLayout.full(dense.weight.shape, shape, getattr(dense, "groups", 1))


@dataclass
class Record:
    """A layer and its calls. Without calls it is fitted to its weight.

    Attributes:
        dense: The layer, as a ``torch.nn`` one.
        inputs: What it receives, once the layers before it are compressed.
        outputs: What it should make of those.
        originals: Its inputs and outputs in the original model, held-out samples included.
        caution: How much of the ridge for unseen data to use, from 0 to 1.
    """

    dense: Any
    inputs: list[Tensor] = field(default_factory=list)
    outputs: list[Tensor] = field(default_factory=list)
    originals: list[tuple[Tensor, Any]] = field(default_factory=list)
    sensitivity: Sensitivity | None = None
    caution: float = 1.0

    @functools.cached_property
    def whitening(self) -> Whitening:
        """That of the weight's own modes, which several forms may ask for."""
        return self.whitening_for(full_layout(self.dense))

    @functools.cached_property
    def spread(self) -> Spread:
        if isinstance(self.dense, nn.Embedding) or not self.inputs:
            return Spread()
        novelty, between = spread_of(self.dense, self.inputs)
        return Spread(self.caution * novelty, between)

    def whitening_for(self, layout: TuckerLayout) -> Whitening:
        return Whitening.of(self.dense, layout, self.inputs, self.sensitivity, self.spread)


def relative_error(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    """‖found − wanted‖ / ‖wanted‖ over all the pairs ``(found, wanted)``."""
    missed = total = 0.0
    for found, wanted in pairs:
        exact = widened(wanted)
        missed += squared_norm(widened(found) - exact)
        total += squared_norm(exact)
    return math.sqrt(missed / total) if total else float(missed > 0)
