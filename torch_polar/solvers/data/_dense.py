"""A dense tensor with nothing missing: in memory, on disk or on several processes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...linalg import PIECE, as_real, energy, mode_products, rank_one_sum, to_host
from .._checks import InputError
from ._hosvd import first_sampled_axis, hosvd_within, sketched_hosvd, truncation_order
from ._interface import Complete, Ranks, times, total
from ._slabs import Slabs
from ._symmetry import check_structure


@dataclass(eq=False)
class Dense(Complete):
    tensor: Slabs
    energy: np.ndarray
    scales: np.ndarray
    sampled_axis: int | None = None
    dwarfs_factors = True

    def __post_init__(self) -> None:
        tensor = self.tensor
        self.shape, self.dtype, self.device = tensor.shape, tensor.dtype, tensor.device
        self.communicator = tensor.communicator
        self.count = np.array([math.prod(self.shape[1:])] * self.shape[0])

    @classmethod
    def of(
        cls, tensor: Slabs, ranks: Ranks, remedy: tuple[str, ...] = ("replace or remove them",)
    ) -> "Dense":
        """Checks that the entries are finite. ``remedy`` ends the error if they are not.

        If the ``ranks`` are known, the same pass does some of the work of :meth:`hosvd`.
        """
        axis = first_sampled_axis(tensor, ranks)
        data = cls(tensor, tensor.energy(axis), np.ones(tensor.shape[0]), axis)
        # The loop squares gradients, which are themselves squares of the data.
        low, high = (1e-8, 1e16) if tensor.dtype.to_real() == torch.float32 else (1e-100, 1e100)
        if low < data.energy.min() and data.energy.max() < high:
            return data
        peaks = [
            to_host(torch.stack(torch.aminmax(as_real(slab.flatten(1)), dim=1)).abs().amax(0))
            for _, slab in tensor.pieces()
        ]
        peak = np.max(tensor.communicator.gather(np.max(peaks, 0)), 0)
        if not np.isfinite(peak).all():
            own = sum(int((~slab.isfinite()).sum()) for _, slab in tensor.pieces())
            count = sum(tensor.communicator.gather(own))
            raise InputError(
                "tensor",
                f"has {'NaN' if np.isnan(peak).any() else 'infinite'} entries "
                f"({count} of {math.prod(tensor.shape)} are not finite)",
                *remedy,
            )
        # Powers of two change no digit. The limit keeps their reciprocals in range.
        limit = math.frexp(torch.finfo(tensor.dtype).max)[1] - 3
        scales = np.ldexp(1.0, np.clip(np.frexp(peak)[1], -limit, limit))
        tensor = tensor.map(lambda _, slab: times(slab, 1 / scales))
        return cls(tensor, tensor.energy(), scales)

    def item(self, index: int) -> "Dense":
        one, shape = slice(index, index + 1), (1, *self.tensor.shape[1:])
        tensor = self.tensor.map(lambda _, slab: slab[one], shape=shape)
        return Dense(tensor, self.energy[one], self.scales[one])

    def is_sparser_than(self, count: int) -> bool:
        size = math.prod(self.tensor.shape)
        if size > 1 << 18 or self.tensor.shape[0] > 1 or not self.tensor.is_whole:
            return False
        flat = self.tensor.dense().flatten()
        # A glance rules out nearly every tensor.
        if int(flat[:256].count_nonzero()) > min(size, 256) // 2:
            return False
        return int(flat.count_nonzero()) <= min(count, size // 8)

    def check_structure(self, structure: str, joint: bool) -> None:
        check_structure(self.tensor, structure, joint)

    def is_unchanged(self) -> bool:
        eps = torch.finfo(self.tensor.dtype).eps
        return bool(
            np.allclose(self.tensor.energy(self.sampled_axis), self.energy, rtol=4 * eps, atol=0)
        )

    def truncation_order(self, ranks: Ranks) -> list[int]:
        return truncation_order(self.tensor, ranks)

    def hosvd(
        self, ranks: Ranks, generator: torch.Generator, effort: str = "usual"
    ) -> Iterator[tuple[Tensor, Slabs | None]]:
        if effort != "thorough":
            return sketched_hosvd(self.tensor, ranks, generator, spare=effort != "rough")
        alone = (sketched_hosvd(self.tensor, {a: rank}, generator) for a, rank in ranks.items())
        return ((next(steps)[0], None) for steps in alone)

    def hosvd_within(self, axes: Sequence[int], error: float) -> list[Tensor]:
        return hosvd_within(self.tensor, axes, self.energy, error)

    def squared_error(self, factors: Mapping[int, Tensor], core: Tensor) -> np.ndarray:
        pieces = self._pieces(factors, core)
        return self._summed((x, mode_products(part, own)) for x, own, part in pieces)

    def squared_error_of_terms(self, factors: Mapping[int, Tensor], weights: Tensor) -> np.ndarray:
        joint = len(factors) < len(self.shape) - 1
        return self._summed(
            (x, rank_one_sum(part if joint else part[:, 0], [own[a] for a in sorted(own)]))
            for x, own, part in self._pieces(factors, weights)
        )

    def _pieces(
        self, factors: Mapping[int, Tensor], core: Tensor
    ) -> Iterator[tuple[Tensor, Mapping[int, Tensor], Tensor]]:
        """Small parts of the tensor, each with the rows of a factor or the slices of the core that
        it needs. So the fit is never formed whole."""
        axis, first = self.tensor.axis, self.tensor.spans[0].start
        assert axis is not None
        for span, slab in self.tensor.pieces():
            start = span.start
            for piece in slab.chunk(min(16, -(-slab.numel() // PIECE)), axis):
                length = piece.shape[axis]
                if axis in factors:
                    yield piece, {**factors, axis: factors[axis].narrow(1, start, length)}, core
                else:
                    yield piece, factors, core.narrow(axis, start - first, length)
                start += length

    def _summed(self, pairs: Iterator[tuple[Tensor, Tensor]]) -> np.ndarray:
        """The squared distances between parts of the tensor and of the fit, for each start."""
        gaps = (fit.unflatten(0, (len(x), -1)).sub_(x.unsqueeze(1)) for x, fit in pairs)
        return to_host(self.communicator.sum(total(energy(gap.flatten(0, 1)) for gap in gaps)))

    @property
    def stack(self) -> "Dense":
        return self

    def weighted(self, weights: Tensor) -> "Dense":
        """Each of this process's tensors, times the root of its weight."""
        roots = weights.sqrt().to(self.device, self.dtype.to_real())
        roots, first = roots.view(-1, *[1] * (len(self.shape) - 2)), self.tensor.spans[0].start
        return self._of(
            self.tensor.map(lambda at, x: x * roots[at.start - first : at.stop - first])
        )

    def hermitian_parts(self, normal: bool, centred: bool) -> "Dense":
        """Each matrix as exactly Hermitian ones along a new axis: H and K for a normal H + iK.

        ``centred`` ones have lost their multiple of the identity.
        """

        def parts(_: slice, x: Tensor) -> Tensor:
            x = torch.stack([x + x.mH, (x.mH - x) * 1j], 2) if normal else (x + x.mH).unsqueeze(2)
            if centred:
                diagonal = x.diagonal(dim1=3, dim2=4)
                diagonal -= diagonal.mean(3, keepdim=True)
            return x.div_(2)

        return self._of(
            self.tensor.map(parts, shape=(*self.shape[:2], 1 + normal, *self.shape[2:]))
        )

    def combinations(self, mix: Tensor) -> Tensor:
        """One sum of the matrices for each row of coefficients."""
        terms = (torch.tensordot(mix[:, at], x[0], mix.dim() - 1) for at, x in self.tensor.pieces())
        return self.communicator.sum(total(terms))

    def _of(self, derived: Slabs) -> "Dense":
        data = Dense.of(derived, {})
        return replace(data, scales=data.scales * self.scales)
