"""A sparse tensor whose other entries are zeros."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...linalg import doubled, mode_products, squares, to_host
from .._checks import InputError
from ._entries import Entries
from ._gram import SPARE_COLUMNS, fibres_for
from ._interface import MOST_UNFOLDED, Complete, Contraction, Ranks, Unfolding
from ._observed import folded


class Deferred(Contraction):
    """Entries and the factors to contract them with. One pass does it all, when it is needed."""

    def __init__(self, entries: Entries, factors: Mapping[int, Tensor]) -> None:
        self.entries, self.factors, self.communicator = entries, factors, entries.communicator
        sizes = {axis: x.shape[2] for axis, x in factors.items()}
        sizes[0] = max(map(len, factors.values()), default=1)
        self.shape = tuple(sizes.get(axis, size) for axis, size in enumerate(entries.shape))

    def contract(self, axis: int, factor: Tensor, split: bool = False) -> "Deferred":
        if split:
            factor = factor.mT.flatten(0, 1).unsqueeze(2)
        return Deferred(self.entries, {**self.factors, axis: factor})

    def implicit_unfolding(self, axis: int) -> Unfolding | None:
        too_large = math.prod(self.shape) > MOST_UNFOLDED
        return self.entries.residual(axis, self.factors) if too_large else None

    def dense(self) -> Tensor:
        shape = self.shape
        axis = max(range(1, len(shape)), key=lambda a: (a not in self.factors, shape[a]))
        matrix = self.entries.residual(axis, self.factors)
        result = (
            matrix.adjoint_times(self.factors[axis]) if axis in self.factors else matrix.times()
        )
        return folded(result[0], axis, shape)

    def gram(self, axis: int) -> Tensor:
        matrix = doubled(self.entries.residual(axis, self.factors).times()[0])
        return matrix @ matrix.mH


@dataclass(eq=False)
class Sparse(Complete):
    """It has its own copy of the entries, so they cannot change."""

    entries: Entries

    def __post_init__(self) -> None:
        self.tensor, entries = Deferred(self.entries, {}), self.entries
        self.shape, self.dtype, self.device = entries.shape, entries.dtype, entries.device
        self.energy, self.scales, self.count = entries.energy, entries.scales, entries.count
        self.communicator = entries.communicator

    def is_sparser_than(self, count: int) -> bool:
        return bool(self.count[0] <= count)

    def hosvd(
        self, ranks: Ranks, generator: torch.Generator, effort: str = "usual"
    ) -> Iterator[tuple[Tensor, None]]:
        for axis, rank in ranks.items():
            gram = self.entries.gram(axis, fibres_for(rank + SPARE_COLUMNS), None)
            yield gram.leading(self, rank, 32 if effort == "thorough" else 2, generator)[0], None
            del gram  # before the next is made

    def check_structure(self, structure: str, joint: bool) -> None:
        """On random vectors, the mean square of a tensor's multilinear form is its energy."""
        if structure == "general":
            return
        shape, dtype = self.entries.shape, self.entries.dtype
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(len(shape) - 1, 4, shape[1], 1, dtype=dtype, generator=generator)
        first, second, *rest = probes.to(self.entries.device)
        # One swap and one rotation generate every permutation.
        form, *others = (
            Deferred(self.entries, dict(enumerate(vectors, 1))).dense()
            for vectors in ([first, second, *rest], [second, first, *rest], [second, *rest, first])
        )
        size = self.errors(np.array([max(float(squares(x - form).mean()) for x in others)]))[0]
        if size > torch.finfo(dtype).eps ** 0.5 / 2:
            raise InputError(
                "tensor",
                f"is not symmetric: permuting its modes changes it by about {size:.1g} of its norm",
                "store each entry under every permutation of its indices",
            )

    @cached_property
    def _precise(self) -> Entries:
        values = doubled(self.entries.values)
        if values.dtype == self.entries.dtype:
            return self.entries
        return replace(self.entries, first=self.entries.first._replace(values=values))

    def squared_error_of_terms(self, factors: Mapping[int, Tensor], weights: Tensor) -> np.ndarray:
        core = weights.new_zeros(1, *[weights.shape[2]] * len(factors))
        core[0][(torch.arange(weights.shape[2]),) * len(factors)] = weights[0, 0]
        return self.squared_error(factors, core)

    def squared_error(self, factors: Mapping[int, Tensor], core: Tensor) -> np.ndarray:
        """‖A − fit‖², in double precision.

        Its part on the entries that are not stored is the fit's energy less that on the others.
        Where rounding hides this difference, it counts as zero.
        """
        core, factors = doubled(core), {axis: doubled(x) for axis, x in factors.items()}
        stored = self._precise.squared_error(factors, core)
        on_stored = self._precise.squared_error(factors, core, values=False)
        image = mode_products(core, {axis: x.mH @ x for axis, x in factors.items()})
        whole = to_host((core.conj() * image).real.flatten(1).sum(1))
        rest = whole - on_stored
        noise = 16 * torch.finfo(core.dtype).eps * math.sqrt(core.dim()) * whole
        return stored + np.where(rest > noise, rest, 0)
