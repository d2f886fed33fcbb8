"""A tensor as slabs along one axis. Every contraction of it is a sum over slabs.

A tensor in memory is one slab, a file is many slabs read in turn, and on several processes each
holds some of the slabs. Axis 0 is a batch, as in the mode products.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._communicator import Communicator
from ...linalg import doubled, energy, fibre_energy, gram, project, to_host
from ._interface import Contraction, total


@dataclass(eq=False)
class Slabs(Contraction):
    """
    Attributes:
        shape: Of the whole tensor, over all processes.
        axis: The axis that is cut. None once it is contracted: the slabs then add up.
        spans: Where this process's slabs lie along that axis.
        read: Gives the slab at a span.
        room: How many entries may be held at once; a larger result is recomputed when needed.
    """

    shape: tuple[int, ...]
    spans: list[slice]
    read: Callable[[slice], Tensor]
    dtype: torch.dtype
    device: torch.device
    communicator: Communicator
    room: float
    axis: int | None = None
    _fibre_energies: dict[int, Tensor] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.is_whole = len(self.spans) == 1 and self.communicator.size == 1

    def holding(self, held: Tensor) -> "Slabs":
        like = self.dtype, self.device, self.communicator, self.room
        return Slabs(tuple(held.shape), self.spans, lambda _: held, *like)

    def pieces(self) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self.read(span)) for span in self.spans)

    def energy(self, sampled_axis: int | None = None) -> np.ndarray:
        """Each item's squared norm. The same pass can prepare for a :meth:`sketch` of one axis."""
        if sampled_axis is None:
            return to_host(self.communicator.sum(total(energy(x) for _, x in self.pieces())))
        self._fibre_energies.clear()  # the tensor may have changed since
        fibres = self._weigh(self.dense(), sampled_axis)
        return to_host(fibres.sum().view(1))

    def in_memory(self) -> Tensor | None:
        return self.read(self.spans[0]) if self.is_whole else None

    def map(self, function: Callable[[slice, Tensor], Tensor], **changes: Any) -> "Slabs":
        """Apply ``function`` to each slab: now if the result fits in memory, else on demand."""
        read = self.read
        lazy = replace(self, read=lambda span: function(span, read(span)), **changes)
        span = slice(self.spans[0].start, self.spans[-1].stop)
        share = 1 if lazy.axis is None else (span.stop - span.start) / lazy.shape[lazy.axis]
        if len(self.spans) > 1 and math.prod(lazy.shape) * share > self.room:
            return lazy
        held = lazy._local()
        return replace(lazy, spans=[span], read=lambda _: held)

    def contract(self, axis: int, factor: Tensor, split: bool = False) -> "Slabs":
        if self.is_whole:
            return self.holding(project(self.dense(), factor, axis, split))
        cut = None if axis == self.axis else self.axis
        shape, (count, _, rank) = list(self.shape), factor.shape
        shape[0], shape[axis] = max(shape[0], count * rank**split), 1 if split else rank
        return self.map(
            lambda span, x: project(
                x, factor[:, span] if axis == self.axis else factor, axis, split
            ),
            shape=tuple(shape),
            axis=cut,
        )

    def within(self, span: slice) -> Tensor:
        """The part at ``span``, whether the slabs are held as one or read on demand."""
        if len(self.spans) > 1:
            return self.read(span)
        assert self.axis is not None
        whole = self.spans[0]
        return self.read(whole).narrow(self.axis, span.start - whole.start, span.stop - span.start)

    def _local(self) -> Tensor:
        """This process's slabs as one."""
        if self.axis is None or len(self.spans) == 1:
            return total(slab for _, slab in self.pieces())
        return self._laid_out(self.spans[0].start, self.spans[-1].stop)

    def _laid_out(self, start: int, stop: int) -> Tensor:
        """The slabs in their places within [start, stop) of the cut axis, with zeros elsewhere."""
        assert self.axis is not None
        shape = [*self.shape[: self.axis], stop - start, *self.shape[self.axis + 1 :]]
        result = torch.zeros(shape, dtype=self.dtype, device=self.device)
        for span, slab in self.pieces():
            result.narrow(self.axis, span.start - start, span.stop - span.start).copy_(slab)
        return result

    def dense(self) -> Tensor:
        if self.is_whole:
            return self.read(self.spans[0])
        if self.axis is None or self.communicator.size == 1:
            return self.communicator.sum(self._local())
        return self.communicator.sum(self._laid_out(0, self.shape[self.axis]))

    def own(self) -> Tensor:
        return self.dense() if self.axis is None else self._local()

    def gram(self, axis: int) -> Tensor:
        if not self.spread_along_other(axis):
            return gram(self.dense(), axis)
        return self.communicator.sum(total(gram(slab, axis) for _, slab in self.pieces()))

    def sketch(self, axis: int, count: int, basis: Tensor | None = None) -> Tensor:
        """About ``count`` columns S with S Sᴴ ≈ V Vᴴ, for the unfolding V.

        Half of them are drawn from the fibres that a ``basis`` leaves unexplained, if one is given.
        """
        if not self.spread_along_other(axis):
            return self._sample(self.dense(), axis, count, basis)
        assert self.axis is not None
        per_index = count / self.shape[self.axis]
        samples = [
            self._sample(slab, axis, math.ceil(per_index * (span.stop - span.start)), basis)
            for span, slab in self.pieces()
        ]
        local = torch.cat(samples, 2)
        widths = self.communicator.gather(local.shape[2])
        padding = sum(widths[: self.communicator.rank]), sum(widths[self.communicator.rank + 1 :])
        return self.communicator.sum(torch.nn.functional.pad(local, padding))

    def sketch_overlooks(self, axis: int, basis: Tensor, contracted: "Slabs") -> bool:
        """Whether much of what a basis leaves lies in fibres too weak for a sketch to have drawn.

        No sweep would find such a part, if it shares no index with the rest of the tensor.
        """
        spread, sums = self.spread_along_other(axis), []
        for slab in (x for _, x in self.pieces()) if spread else [self.dense()]:
            inside = contracted.dense() if self.is_whole else project(slab, basis, axis)
            energies = self._weigh(slab, axis)
            left = _unexplained(energies, inside, axis)
            rare = left > energies * (16 * left.sum() / energies.sum())
            sums.append(torch.stack([left.where(rare, 0).sum(), left.sum()]))
        overlooked, whole = self.communicator.sum(total(sums)).tolist()
        return overlooked > 0.01 * whole

    def _weigh(self, slab: Tensor, axis: int) -> Tensor:
        """The energy of each fibre. That of a whole tensor is kept."""
        if not self.is_whole:
            return fibre_energy(slab, axis)
        if axis not in self._fibre_energies:
            self._fibre_energies[axis] = fibre_energy(slab, axis)
        return self._fibre_energies[axis]

    def _sample(self, slab: Tensor, axis: int, count: int, basis: Tensor | None) -> Tensor:
        if len(slab) > 1 or slab.numel() <= 2 * count * slab.shape[axis]:
            return slab.movedim(axis, 1).flatten(2)
        weights = self._weigh(slab, axis)
        if basis is not None:
            left = _unexplained(weights, project(slab, basis, axis), axis)
            weights = total((x / x.sum()).nan_to_num(0, 0) for x in (weights, left))
        return _drawn(slab, axis, count, doubled(weights).flatten())


def _unexplained(energies: Tensor, projected: Tensor, axis: int) -> Tensor:
    """The energy of each fibre outside its projection, as far as it stands above rounding."""
    certain = energies * (1 - 64 * torch.finfo(energies.dtype).eps)
    return certain.sub_(fibre_energy(projected, axis)).clamp_min_(0)


def _drawn(tensor: Tensor, axis: int, count: int, weights: Tensor) -> Tensor:
    """Fibres drawn in proportion to their weights, so that a few large ones cannot be missed.

    Their choice and order do not depend on the tensor's memory order, so neither does the fit.
    """
    cumulative = weights.cumsum(0)
    # One draw in each of `count` equal shares. Golden-ratio offsets keep off any period.
    shares = torch.arange(1, count + 1, dtype=cumulative.dtype, device=cumulative.device)
    draws = (shares - (shares * 0.6180339887498949).frac()) * (cumulative[-1] / count)
    chosen = torch.searchsorted(cumulative, draws).clamp_max_(len(weights) - 1)
    scales = (cumulative[-1] / count / weights[chosen]).sqrt().nan_to_num(0, 0)
    moved = tensor[0].movedim(axis - 1, -1)
    places = np.unravel_index(chosen.numpy(force=True), moved.shape[:-1])
    if moved.is_cpu:  # NumPy copies a fibre at a time, and torch an entry at a time
        fibres = torch.from_numpy(moved.numpy(force=True)[places])
    else:
        fibres = moved[tuple(map(torch.from_numpy, places))]
    return fibres.mul_(scales.to(tensor.dtype.to_real()).unsqueeze(1)).mT.unsqueeze(0)
