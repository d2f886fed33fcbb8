"""What every objective on a tensor shares: its data set the batch, the scale and the processes."""

from typing import Any

import numpy as np

from ..data import Data
from ..engine import Objective


class OnData(Objective):
    data: Data

    @property
    def items(self) -> int:  # type: ignore[override]
        return len(self.data.energy)

    @property
    def communicator(self) -> Any:  # type: ignore[override]
        return self.data.communicator

    @property
    def extrapolates(self) -> bool:  # type: ignore[override]
        return self.data.dwarfs_factors

    def per_start(self, values: np.ndarray, batch: int) -> np.ndarray:
        """One number for each item, in a form that broadcasts along the batch."""
        return values if len(values) in (1, batch) else values.repeat(batch // len(values))

    def units(self, batch: int) -> tuple[Any, Any]:
        return self.per_start(self.data.scales, batch), 0.0

    def error(self, value: np.ndarray, loss: np.ndarray) -> np.ndarray:
        return self.data.relative(loss)
