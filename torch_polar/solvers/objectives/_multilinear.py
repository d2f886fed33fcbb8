"""What the objectives on a tensor share: each block sees it contracted with all other factors."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...linalg import ASCENT_RULE, is_small
from ..data import Complete, Contraction
from ..engine import Block, Factors
from ._fit import OnData

Partials = Mapping[frozenset[int], Contraction]
"""The cache: the tensor contracted with each of several sets of factors."""


@dataclass(frozen=True)
class Multilinear(OnData):
    """
    Attributes:
        axes: For each factor, the axes that it contracts. Tied modes share one factor.
    """

    data: Complete
    axes: Sequence[tuple[int, ...]]
    order: Sequence[int]
    homogeneous = True

    @abstractmethod
    def contract(self, part: Contraction, axis: int, factor: Tensor) -> Contraction: ...

    @abstractmethod
    def along(self, part: Contraction, axis: int) -> Block:
        """The block of the one axis that ``part`` still has to be contracted along."""

    def by_axis(self, factors: Factors) -> dict[int, Tensor]:
        return {axis: x for axes, x in zip(self.axes, factors, strict=True) for axis in axes}

    def block(self, index: int, factors: Factors, cache: Partials | None) -> tuple[Block, Partials]:
        part, cache = self.partial(self.others(index, factors), factors, cache)
        axes = self.axes[index]
        return (self.along(part, axes[0]) if len(axes) == 1 else self.tied(part, axes)), cache

    def compiled_sweep(
        self, factors: Factors, width: int, energies: list[float]
    ) -> tuple[Factors, Tensor, Any] | None:
        """:meth:`ascent_sweep` if the tensor is small for that ``width``, and in memory."""
        whole = self.data.tensor.in_memory()
        if whole is None or max(map(len, self.axes)) > 1 or not is_small(whole, width):
            return None
        used = [
            *self.order,
            *(i for i in self.others(self.order[0], factors) if i not in self.order),
        ]
        axes, sweep = [self.axes[i][0] for i in used], torch.ops.torch_polar._ascent_sweep.default
        *moved, statistics, part = sweep(
            whole, [factors[i] for i in used], axes, len(self.order), energies, ASCENT_RULE
        )
        found = dict(zip(self.order, moved, strict=True))
        cache = {frozenset(used) - {self.order[-1]}: self.data.tensor.holding(part)}
        return [found.get(i, x) for i, x in enumerate(factors)], statistics, cache

    def tied(self, part: Contraction, axes: tuple[int, ...]) -> Block:
        return Tied(self, part, axes, symmetric=False)

    def forget(self, cache: Partials | None, index: int) -> Partials | None:
        """What the next block's move will outdate goes too, which makes room for its own."""
        stale = set(self.order[self.order.index(index) :][:2])
        return cache and {done: part for done, part in cache.items() if not stale & done}

    def others(self, index: int, factors: Factors) -> list[int]:
        """The factors to contract for this block, those that will stay longest first.

        Then one pass over the tensor serves all blocks but one, across the end of a sweep too.
        Factors that shrink it little go last, and so does the axis that is cut into slabs.
        """
        at, tensor = self.order.index(index), self.data.tensor
        cut = None if tensor.is_whole else tensor.axis
        fixed = [i for i in range(len(factors)) if i not in self.order]
        return sorted(
            [*fixed, *self.order[:at][::-1], *self.order[:at:-1]],
            key=lambda i: (cut in self.axes[i], 2 * factors[i].shape[2] > factors[i].shape[1]),
        )

    def partial(
        self, indices: Sequence[int], factors: Factors, cache: Partials | None
    ) -> tuple[Contraction, Partials]:
        """The tensor contracted with these factors, from the nearest contraction in the cache."""
        cache, wanted = {frozenset(): self.data.tensor, **(cache or {})}, frozenset(indices)
        done = max(filter(wanted.issuperset, cache), key=len)
        part = cache[done]
        for index in indices:
            if index not in done:
                for axis in self.axes[index]:
                    part = self.contract(part, axis, factors[index])
                done |= {index}
                cache[done] = part
        return part, cache


@dataclass(frozen=True)
class Tied(Block):
    """One factor on several axes. ∇h is the sum over them, whose terms a symmetry makes equal."""

    objective: Multilinear
    part: Contraction
    axes: tuple[int, ...]
    symmetric: bool

    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        gradients = []
        for axis in self.axes[:1] if self.symmetric else self.axes:
            part = self.part
            for other in reversed(self.axes):
                part = part if other == axis else self.objective.contract(part, other, point)
            value, gradient = self.objective.along(part, axis).evaluate(point)
            gradients.append(gradient)
        return value, gradient * len(self.axes) if self.symmetric else sum(gradients[:-1], gradient)
