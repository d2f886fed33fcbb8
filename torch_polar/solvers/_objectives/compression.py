"""Simultaneous compression: f = Σ_ℓ ‖A_ℓ ×₁ U₁ᴴ ⋯ ×_d U_dᴴ‖², the energy of the Tucker cores.

One block is h(U) = ‖UᴴV‖², where V unfolds A contracted with every other factor. A set of tensors
is one tensor with a mode that has no factor.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...linalg._modes import saving
from ...linalg._norms import energy
from ...linalg._tangent import to_host
from .._data import Data, cancels
from .._slabs import Slabs
from . import Block, Objective
from .subspace import SingularVectors, Subspace

# Below this many eps of the energy, rounding in ‖A‖² − f hides a sweep's progress.
_CANCELLED = 1e4


class Compression(Objective):
    """
    Args:
        data: The tensor.
        axes: The axis of each factor.
        order: The factors that a sweep updates, in that order.
        hooi: Replace a block by its leading singular vectors, in place of polar steps.
    """

    default_tol = 5e-4

    def __init__(self, data: Data, axes: Sequence[int], order: Sequence[int], hooi: bool) -> None:
        self.data, self.axes, self.order, self.hooi = data, axes, list(order), hooi
        self.fixed = [index for index in range(len(axes)) if index not in order]
        self.tensor = data.filled()
        self.team, self.unit = self.tensor.team, data.scale * data.scale
        self.independent = self.tensor.shape[0] > 1
        self.extrapolates = not hooi and data.mask is None
        self.eps = torch.finfo(self.tensor.dtype).eps
        self.head: tuple[int, Tensor, Slabs] | None = None
        """The tensor contracted with one factor, left over from the start or the last sweep."""
        self.gap: np.ndarray | None = None
        """The squared error as last seen, while blocks take several steps each."""
        self._leaf: tuple[int, Slabs, list[Tensor]] | None = None
        self._exact: tuple[list[Tensor], Tensor, np.ndarray] | None = None

    def blocks(self, factors: list[Tensor]) -> Iterator[tuple[int, Block]]:
        yield from self._tree(self._contract(self.tensor, self.fixed, factors), self.order, factors)

    def _tree(
        self, part: Slabs, indices: list[int], factors: list[Tensor]
    ) -> Iterator[tuple[int, Block]]:
        """A dimension tree: each half of the modes is updated on the other half's contraction."""
        if len(indices) == 1:
            self._leaf = indices[0], part, list(factors)
            axis = self.axes[indices[0]]
            squared = part.spread_along_other(axis)
            matrix = part.gram(axis) if squared else part.unfolded(axis)
            kind = SingularVectors if self.hooi else Subspace
            yield indices[0], kind(matrix, self.data.energy, self.gap, squared)
            return
        cut = (len(indices) + 1) // 2
        if (held := self._head_of(part, factors)) in indices[1:cut]:
            cut = indices.index(held)  # the modes before it need no pass over the tensor
        first, second = indices[:cut], indices[cut:]
        yield from self._tree(self._contract(part, second, factors), first, factors)
        if part is self.tensor and part.is_whole and self.data.mask is None and cut > 1:
            # This half's pass over the tensor can serve the next sweep too.
            index = max(first[::-1], key=lambda i: saving(*factors[i].mT.shape[1:]))
            part, first = self._contract(part, [index], factors), [i for i in first if i != index]
            self.head = index, factors[index], part
        yield from self._tree(self._contract(part, first, factors), second, factors)

    def _head_of(self, part: Slabs, factors: list[Tensor]) -> int | None:
        """The index of the factor in ``head``, if that is a contraction of ``part`` and current."""
        if self.head is None or part is not self.tensor:
            return None
        index, factor, _ = self.head
        return index if factors[index] is factor else None

    def _contract(self, part: Slabs, indices: Sequence[int], factors: list[Tensor]) -> Slabs:
        if self.head is not None and indices and part is self.tensor:
            if (held := self._head_of(part, factors)) in indices:
                part, indices = self.head[2], [other for other in indices if other != held]
            self.head = None
        return part.contract({self.axes[index]: factors[index].mH for index in indices})

    def core(self, factors: list[Tensor]) -> Tensor:
        """The core at these factors: this process's part, if the shards' mode has no factor."""
        if self._leaf is not None:
            index, part, held = self._leaf
            if all(held[i] is factors[i] for i in range(len(held)) if i != index):
                return self._contract(part, [index], factors).own()
        return self._contract(self.tensor, range(len(factors)), factors).own()

    def finish(self, factors: list[Tensor]) -> tuple[Tensor, np.ndarray]:
        """The core at the final factors, and the squared error of each item."""
        if self._exact is not None and self._exact[0] is factors:
            return self._exact[1:]
        core = self.core(factors)
        kept = energy(core)
        gap = self.data.energy - to_host(
            kept if self.tensor.axis in self.axes else self.team.sum(kept)
        )
        if self.data.mask is None and not cancels(gap, self.data.energy, core.dtype):
            return core, gap
        return core, self.data.residual(core, dict(zip(self.axes, factors, strict=True)))

    def loss(self, value: np.ndarray, factors: list[Tensor] | None) -> np.ndarray:
        """The squared error. With a mask, this also fills the missing entries from the fit."""
        gap = self.data.energy - value
        self.gap = None if self.gap is None else gap
        if self.data.mask is None and (gap >= _CANCELLED * self.eps * self.data.energy).all():
            return gap
        if factors is None:
            return np.full_like(gap, np.inf)
        model = self.core(factors), dict(zip(self.axes, factors, strict=True))
        residual = self.data.residual(*model)
        self._exact = factors, model[0], residual
        if self.data.mask is not None:
            self.tensor = self.data.filled(*model)
            value[:] = self.data.energy - residual
        return np.where(residual > (8 * self.eps) ** 2 * self.data.energy, residual, 0)
