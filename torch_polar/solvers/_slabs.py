"""A tensor as slabs along one axis. All that a Tucker fit needs of it is a sum over slabs.

A tensor in memory is one slab, a file is many slabs read in turn, and on several processes each
holds some of the slabs. Axis 0 is a batch, as in the mode products.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..linalg._modes import mode_products, outer_square, unfold
from ..linalg._norms import fibre_energy
from ..linalg._precision import doubled
from ._team import Team


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum, holding no more than two terms at a time."""
    iterator = iter(terms)
    result = next(iterator)
    for count, term in enumerate(iterator):
        result = result.add_(term) if count else result + term
    return result


@dataclass(frozen=True)
class Slabs:
    """
    Attributes:
        shape: Of the whole tensor, over all processes.
        axis: The axis that is cut. None once it is contracted: the slabs then add up.
        spans: Where this process's slabs lie along that axis.
        read: Gives the slab at a span.
        room: How many entries may be held at once; a larger result is recomputed when needed.
    """

    shape: tuple[int, ...]
    axis: int | None
    spans: list[slice]
    read: Callable[[slice], Tensor]
    dtype: torch.dtype
    device: torch.device
    team: Team
    room: float

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self.read(span)) for span in self.spans)

    @property
    def is_whole(self) -> bool:
        return len(self.spans) == 1 and self.team.size == 1

    def map(self, function: Callable[[slice, Tensor], Tensor], **changes: object) -> "Slabs":
        """Apply ``function`` to each slab: now if the result fits in memory, else on demand."""
        read = self.read
        lazy = replace(self, read=lambda span: function(span, read(span)), **changes)  # type: ignore[arg-type]
        span = slice(self.spans[0].start, self.spans[-1].stop)
        share = 1 if lazy.axis is None else (span.stop - span.start) / lazy.shape[lazy.axis]
        if len(self.spans) > 1 and math.prod(lazy.shape) * share > self.room:
            return lazy
        held = lazy._local()
        return replace(lazy, spans=[span], read=lambda _: held)

    def contract(self, matrices: Mapping[int, Tensor]) -> "Slabs":
        """Mode products by matrices of shape (batch, r, n), given by axis."""
        if not matrices:
            return self
        shape = list(self.shape)
        for axis, matrix in matrices.items():
            shape[0], shape[axis] = max(shape[0], len(matrix)), matrix.shape[1]
        cut = self.axis
        if cut is None or cut not in matrices:
            return self.map(lambda _, slab: mode_products(slab, matrices), shape=tuple(shape))
        return self.map(
            lambda span, slab: mode_products(slab, {**matrices, cut: matrices[cut][..., span]}),
            shape=tuple(shape),
            axis=None,
        )

    def _local(self) -> Tensor:
        """This process's slabs as one."""
        if self.axis is None or len(self.spans) == 1:
            return total(slab for _, slab in self)
        return self._laid_out(self.spans[0].start, self.spans[-1].stop)

    def _laid_out(self, start: int, stop: int) -> Tensor:
        """The slabs in their places within [start, stop) of the cut axis, with zeros elsewhere."""
        assert self.axis is not None
        shape = [*self.shape[: self.axis], stop - start, *self.shape[self.axis + 1 :]]
        result = torch.zeros(shape, dtype=self.dtype, device=self.device)
        for span, slab in self:
            result.narrow(self.axis, span.start - start, span.stop - span.start).copy_(slab)
        return result

    def dense(self) -> Tensor:
        """The whole tensor, on every process."""
        if self.axis is None or self.team.size == 1:
            return self.team.sum(self._local())
        return self.team.sum(self._laid_out(0, self.shape[self.axis]))

    def own(self) -> Tensor:
        """This process's part along the cut axis, or everything if that axis is contracted."""
        return self.dense() if self.axis is None else self._local()

    def spread_along_other(self, axis: int) -> bool:
        """Whether the fibres along ``axis`` lie in several slabs, each whole within its own."""
        return not self.is_whole and self.axis not in (None, axis)

    def unfolded(self, axis: int) -> Tensor:
        return unfold(self.dense(), axis)

    def gram(self, axis: int) -> Tensor:
        """V Vᴴ for the unfolding V, in double precision."""
        spread = self.spread_along_other(axis)
        slabs = (slab for _, slab in self) if spread else [self.dense()]
        run = max(256, (1 << 20) // self.shape[axis])  # columns widened at a time
        pieces = (doubled(piece) for slab in slabs for piece in unfold(slab, axis).split(run, 2))
        gram = total(map(outer_square, pieces))
        return self.team.sum(gram) if spread else gram

    def sketch(self, axis: int, count: int) -> Tensor:
        """About ``count`` columns S with S Sᴴ ≈ V Vᴴ, for the unfolding V."""
        if not self.spread_along_other(axis):
            return _sample(self.dense(), axis, count)
        assert self.axis is not None
        per_index = count / self.shape[self.axis]
        samples = [
            _sample(slab, axis, math.ceil(per_index * (span.stop - span.start)))
            for span, slab in self
        ]
        local = torch.cat(samples, 2)
        widths = self.team.gather(local.shape[2])
        padding = sum(widths[: self.team.rank]), sum(widths[self.team.rank + 1 :])
        return self.team.sum(torch.nn.functional.pad(local, padding))


def _sample(tensor: Tensor, axis: int, count: int) -> Tensor:
    """Fibres drawn in proportion to their energy, so that a few large ones cannot be missed.

    Their choice and order do not depend on the tensor's memory order, so neither does the fit.
    """
    if len(tensor) > 1 or tensor.numel() <= 2 * count * tensor.shape[axis]:
        return tensor.movedim(axis, 1).flatten(2)
    energies = doubled(fibre_energy(tensor, axis)).flatten()
    cumulative = energies.cumsum(0)
    # One draw in each of `count` equal shares. Golden-ratio offsets keep off any period.
    shares = torch.arange(1, count + 1, dtype=cumulative.dtype, device=cumulative.device)
    draws = (shares - (shares * 0.6180339887498949).frac()) * (cumulative[-1] / count)
    chosen = torch.searchsorted(cumulative, draws).clamp_max_(len(energies) - 1)
    scales = (cumulative[-1] / count / energies[chosen]).sqrt().nan_to_num(0, 0)
    moved = tensor[0].movedim(axis - 1, -1)
    fibres = moved[
        tuple(map(torch.from_numpy, np.unravel_index(chosen.numpy(force=True), moved.shape[:-1])))
    ]
    return fibres.mul_(scales.to(tensor.dtype.to_real()).unsqueeze(1)).mT.unsqueeze(0)
