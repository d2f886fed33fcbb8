"""Simultaneous compression: f = Σ_ℓ ‖A_ℓ ×₁ U₁ᴴ ⋯ ×_d U_dᴴ‖², the energy of the Tucker cores.

The loss is the squared error ‖A‖² − f. A set of tensors is one tensor with a mode that has no
factor.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...linalg import Move, Subspace
from ..data import Contraction
from ..engine import Block, Factors
from ._multilinear import Multilinear, Partials
from ._streamed import Streamed

# Below this many eps of the energy, rounding in ‖A‖² − f hides a sweep's progress.
CANCELLED = 1e4


@dataclass(frozen=True)
class Compression(Multilinear):
    """With ``hooi``, a block moves to its leading singular vectors in place of polar steps."""

    hooi: bool = False
    default_tol = 5e-4

    @property
    def extrapolates(self) -> bool:  # type: ignore[override]
        return not self.hooi and super().extrapolates

    def contract(self, part: Contraction, axis: int, factor: Tensor) -> Contraction:
        return part.contract(axis, factor)

    def along(self, part: Contraction, axis: int) -> Block:
        if not self.hooi and (matrix := part.implicit_unfolding(axis)):
            return Streamed(matrix, last=axis in self.axes[self.order[-1]])
        if part.spread_along_other(axis):
            return Projection(
                Subspace(part.gram(axis), 1, self.data.energy, squared=True), self.hooi
            )
        return Projection(Subspace(part.dense(), axis, self.data.energy), self.hooi)

    def ascent_sweep(self, factors: Factors) -> tuple[Factors, Tensor, Any] | None:
        """Only for small tensors: on others, contractions kept between sweeps save more."""
        width = max(4, max(factors[index].shape[2] for index in self.order) // 4)
        return None if self.hooi else self.compiled_sweep(factors, width, self.data.energy.tolist())

    def others(self, index: int, factors: Factors) -> list[int]:
        """A square factor changes no norm, so no block needs it."""
        found = super().others(index, factors)
        return [i for i in found if factors[i].shape[2] < factors[i].shape[1]]

    def core(self, factors: Factors, cache: Partials | None) -> Tensor:
        """This process's part of the core if the shards' mode has no factor, and else all of it."""
        first = self.others(self.order[-1], factors)
        rest = [index for index in range(len(factors)) if index not in first]
        return self.partial(first + rest, factors, cache)[0].own()

    def rounding(self, batch: int) -> np.ndarray:
        return torch.finfo(self.data.dtype).eps * self.per_start(self.data.energy, batch)

    def loss(self, value: np.ndarray) -> np.ndarray:
        """Where the difference says nothing, the upper bound ‖A‖²."""
        energy = self.per_start(self.data.energy, len(value))
        known = energy - value >= CANCELLED * self.rounding(len(value))
        return energy - value * known

    def uncertainty(self, loss: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """A loss that is summed from residuals keeps its digits as it falls."""
        if self.resolves(loss):
            return rounding
        eps = torch.finfo(self.data.dtype).eps
        return 16 * np.sqrt(eps * np.abs(loss) * self.rounding(len(loss)))

    def least_loss(self, batch: int) -> np.ndarray:
        return 64 * torch.finfo(self.data.dtype).eps * self.rounding(batch)

    def assess(self, value: np.ndarray, factors: Factors, cache: Any) -> tuple[Any, Any, Any]:
        energy = self.per_start(self.data.energy, len(value))
        if self.resolves(loss := self.communicator.broadcast(energy - value)):
            return value, loss, cache
        return (
            value,
            self.data.squared_error(self.by_axis(factors), self.core(factors, cache)),
            cache,
        )

    def resolves(self, loss: np.ndarray) -> bool:
        """Whether ‖A‖² − f serves as the loss. If not, the residual is computed directly."""
        return bool((loss >= CANCELLED * self.rounding(len(loss))).all())


@dataclass(frozen=True)
class Projection(Block):
    """h(U) = ‖UᴴV‖², where V unfolds the tensor that the other factors have contracted."""

    subspace: Subspace
    hooi: bool = False

    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        return self.subspace.evaluate(point)

    def ascent_step(self, point: Tensor) -> Move:
        return self.subspace.exact_step(point) if self.hooi else self.subspace.ascent_step(point)
