"""A dense tensor with a mask, in slabs: in memory, on disk or on several processes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...linalg import (
    energy,
    grouped,
    memory_order,
    mode_products,
    observed,
    on_kernel,
    squares,
    to_host,
)
from ._entries import Entries
from ._gram import Gram
from ._interface import Piece, total
from ._observed import Choice, Model, Observed, per_start, unfolded
from ._slabs import Slabs

# A list of the entries is several times faster, and may take twice the tensor's bytes or so many.
_LISTED_BYTES = 1 << 30
# Entries of a slab that are worked on at once, so that its model stays in the cache.
_PIECE = 1 << 18


def zeroed(tensor: Slabs, mask: Slabs) -> Slabs:
    """The tensor with zeros where it is not observed."""
    return tensor.map(lambda span, slab: torch.where(mask.within(span), slab, 0))


@dataclass(eq=False)
class Masked(Observed):
    """
    Attributes:
        tensor: Has zeros where ``mask`` is False.
    """

    tensor: Slabs
    mask: Slabs
    energy: np.ndarray
    scales: np.ndarray
    _counts: dict[int, Tensor] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        tensor = self.tensor
        self.shape, self.dtype, self.device = tensor.shape, tensor.dtype, tensor.device
        self.communicator = tensor.communicator
        counts = (
            slab.count_nonzero().view(1) if len(slab) == 1 else slab.flatten(1).sum(1)
            for _, slab in self.mask.pieces()
        )
        self.count = self.communicator.sum(total(counts)).numpy(force=True)

    @property
    def _cut(self) -> int:
        assert self.tensor.axis is not None
        return self.tensor.axis

    @cached_property
    def _listed(self) -> Entries | None:
        """The entries as a list, where there is room for it."""
        order, size = len(self.shape) - 1, self.dtype.itemsize
        needed = self.count[0] * order * (size + 4 * (order - 1))
        few = needed <= max(
            _LISTED_BYTES * self.communicator.size, 2 * size * math.prod(self.shape)
        )
        suited = self.tensor.room == math.inf and on_kernel(torch.empty(0, device=self.device))
        if not (few and self.shape[0] == 1 and all(self.communicator.gather(suited))):
            return None
        ((span, slab),) = self.tensor.pieces()
        axes = sorted(range(1, len(self.shape)), key=self.shape.__getitem__)
        indices, values = observed(
            *(x.permute(0, *axes)[0] for x in (slab, self.mask.within(span)))
        )
        if span.start:
            indices[axes.index(self._cut)] += span.start
        first = grouped(indices, values, 0, self.shape[axes[0]])
        return Entries(self.shape, axes, first, self.communicator, self.scales)

    def counts(self, axis: int) -> Tensor:
        if self._listed is not None:
            return self._listed.counts(axis)
        if not self._counts:
            axes = range(1, len(self.shape))
            sums = {
                a: torch.zeros(self.shape[0], self.shape[a], dtype=torch.long, device=self.device)
                for a in axes
            }
            for span, _, seen in self._thin_slabs(1):
                seen = seen.float() if seen.numel() < 1 << 24 else seen.long()
                for a, counts in sums.items():
                    part = counts[:, span] if a == self._cut else counts
                    part += seen.sum([other for other in axes if other != a]).long()
            self._counts.update({a: self.communicator.sum(x).unsqueeze(2) for a, x in sums.items()})
        return self._counts[axis]

    def _thin_slabs(self, least: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Parts of the tensor and of the mask, no thinner than ``least`` unless the slabs are."""
        cut = self._cut
        step = max(least, _PIECE * self.shape[cut] // math.prod(self.shape))
        for span, slab in self.tensor.pieces():
            parts = zip(slab.split(step, cut), self.mask.within(span).split(step, cut), strict=True)
            for start, (part, seen) in zip(range(span.start, span.stop, step), parts, strict=True):
                yield slice(start, start + part.shape[cut]), part, seen

    def pieces(
        self, axis: int, factors: Mapping[int, Tensor], core: Tensor | None, values: bool
    ) -> Iterator[Piece]:
        if len(factors) == len(self.shape) - 1 and self._listed is not None:
            yield from self._listed.pieces(axis, factors, core, values)
            return
        cut, batch = self._cut, len(factors[axis])
        for span, slab, seen in self._thin_slabs(factors[cut].shape[2] if cut in factors else 1):
            own = {a: x[:, span] if a == cut else x for a, x in factors.items()}
            residual = per_start(slab, batch)
            if core is not None:
                negated = self._negated(Model(factors, core), span, slab, seen)
                residual = negated.add_(residual) if values else negated
            sums = mode_products(residual, {a: x.mH for a, x in own.items() if a != axis})
            if cut not in factors:
                after = [0, 0] * (len(self.shape) - 1 - cut)
                sums = torch.nn.functional.pad(
                    sums, [*after, span.start, self.shape[cut] - span.stop]
                )
            sums = unfolded(sums, axis)
            yield span if axis == cut else slice(None), sums, energy(residual)

    def _negated(self, model: Model, span: slice, slab: Tensor, seen: Tensor) -> Tensor:
        """Minus the model at a slab's observed entries, laid out in memory as the slab is."""
        cut, core = self._cut, model.core
        if cut not in model.factors:
            core = core.narrow(cut, span.start, slab.shape[cut])
        room = torch.empty_permuted(
            core.shape, memory_order(slab), dtype=core.dtype, device=core.device
        )
        core = torch.neg(core, out=room)
        own = {a: x[:, span] if a == cut else x for a, x in model.factors.items()}
        return mode_products(core, own).mul_(per_start(seen, len(core)))

    def gram(self, axis: int, fibres: int, model: Model | None) -> Gram:
        share = max(1, self.count.min()) / math.prod(self.shape[1:])
        wanted = min(fibres / share, max(fibres, self.tensor.room / self.shape[axis]))
        tensor = self.tensor if model is None else self._residuals(model)
        columns = tensor.sketch(axis, int(wanted))
        if columns.shape[1] > min(256, columns.shape[2]):
            diagonal = squares(columns).sum(2, keepdim=True)
            return Gram(lambda block: columns @ (columns.mH @ block), diagonal)
        gram = columns @ columns.mH
        return Gram(gram.matmul, gram.diagonal(0, 1, 2).real.unsqueeze(2))

    def _residuals(self, model: Model) -> Slabs:
        return self.tensor.map(
            lambda span, x: self._negated(model, span, x, self.mask.within(span)).add_(x)
        )

    def minus(self, model: Model) -> "Masked":
        tensor = self._residuals(model)
        return Masked(tensor, self.mask, tensor.energy(), self.scales)

    def _indices(self, span: slice) -> list[Tensor]:
        """Of a slab's positions along each axis, in shapes that broadcast."""
        ranges = [torch.arange(size, device=self.device) for size in self.shape]
        ranges[self._cut] = ranges[self._cut][span]
        return [x.view(-1, *[1] * (len(ranges) - 1 - axis)) for axis, x in enumerate(ranges)]

    def split(self, held: Choice) -> tuple["Masked", "Masked"]:
        def masked(mask: Slabs) -> Masked:
            tensor = zeroed(self.tensor, mask)
            return Masked(tensor, mask, tensor.energy(), self.scales)

        out = self.mask.map(lambda span, seen: seen & held(self._indices(span)))
        return masked(self.mask.map(lambda span, seen: seen ^ out.within(span))), masked(out)

    def neighbours(self) -> np.ndarray:
        found = np.zeros((len(self.shape) - 1, 2), int)
        last: list[Tensor] = []
        for _, slab in self.mask.pieces():
            for axis in range(1, len(self.shape)):
                seen = torch.cat([*last, slab], axis) if last and axis == self._cut else slab
                here, after = (seen.narrow(axis, i, seen.shape[axis] - 1) for i in (0, 1))
                found[axis - 1] += [_count(here), _count(here & after)]
            last = [slab.narrow(self._cut, -1, 1)]
        return np.sum(self.communicator.gather(found), 0)

    def known_in(self, axis: int, donors: Tensor) -> Choice:
        cut = self._cut
        if axis != cut:

            def known(at: Sequence[Tensor]) -> Tensor:
                span = slice(int(at[cut].min()), int(at[cut].max()) + 1)
                return self.mask.within(span).index_select(axis, donors)

            return known
        # The donors lie in other slabs, or on other processes.
        distinct, places = donors.unique(return_inverse=True)
        shape = *self.shape[:cut], len(distinct), *self.shape[cut + 1 :]
        slices = torch.zeros(shape, dtype=torch.uint8, device=self.device)
        for span, seen in self.mask.pieces():
            here = ((span.start <= distinct) & (distinct < span.stop)).nonzero()[:, 0]
            slices.index_copy_(
                cut, here, seen.index_select(cut, distinct[here] - span.start).byte()
            )
        slices = self.communicator.sum(slices).bool()
        return lambda at: slices.index_select(cut, places[at[cut].flatten()])

    def limits(self) -> np.ndarray:
        if self._listed is not None:
            return self._listed.limits()
        ends = [
            [
                to_host((sign * slab.real).where(seen, -math.inf).flatten(1).amax(1))
                for sign in (-1, 1)
            ]
            for _, slab, seen in self._thin_slabs(1)
        ]
        return np.max(self.communicator.gather(np.max(ends, 0)), 0) * [[-1], [1]]


def _count(mask: Tensor) -> int:
    """NumPy counts several times faster than torch."""
    return int(np.count_nonzero(mask.numpy()) if mask.is_cpu else mask.count_nonzero())
