"""The tensor that a fit approximates: its scale, its missing entries, and a fit's true error."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg._modes import logical, memory_order, mode_product, mode_products
from ..linalg._norms import PIECE, as_real, energy
from ..linalg._tangent import to_host
from ._slabs import Slabs, total


def cancels(gap: Any, whole: Any, dtype: torch.dtype) -> bool:
    """Whether the squared error ‖A‖² − f has lost too many digits to be reported."""
    return bool(np.any(gap <= 16 * torch.finfo(dtype).eps ** 0.5 * whole))


class Data:
    """Checks that the observed entries are finite, and keeps their squares far from overflow.

    Attributes:
        tensor: The user's tensor divided by ``scale``, with zeros where it is not observed.
        mask: True where it is observed, in the same slabs, or None.
        energy: The squared norm of each item of ``tensor``.
    """

    def __init__(self, tensor: Slabs, mask: Slabs | None = None, remedy: str = "") -> None:
        self.mask, self.scale = mask, 1.0
        if mask is not None:
            tensor = tensor.map(lambda span, slab: torch.where(self._observed(span), slab, 0))
        self.tensor = tensor
        self.energy = self._energy()
        # The loop squares gradients, which are themselves squares of the data.
        low, high = (1e-8, 1e16) if tensor.dtype.to_real() == torch.float32 else (1e-100, 1e100)
        self.scales = np.ones_like(self.energy)
        if not ((low < self.energy) & (self.energy < high)).all():
            self._rescale(remedy)

    def _energy(self) -> np.ndarray:
        return to_host(self.tensor.team.sum(total(energy(slab) for _, slab in self.tensor)))

    def _rescale(self, remedy: str) -> None:
        tensor = self.tensor
        peaks = [
            to_host(torch.stack(torch.aminmax(as_real(slab.flatten(1)), dim=1)).abs().amax(0))
            for _, slab in tensor
        ]
        peak = np.max(tensor.team.gather(np.max(peaks, 0)), 0)
        if not np.isfinite(peak).all():
            count = sum(tensor.team.gather(sum(int((~x.isfinite()).sum()) for _, x in tensor)))
            kind = "NaN" if np.isnan(peak).any() else "infinite"
            if self.mask is not None:
                remedy = "the mask must be False at each of them"
            raise ValueError(
                f"the tensor has {kind} entries ({count} of {math.prod(tensor.shape)} are not "
                f"finite); {remedy or 'replace or remove them'}"
            )
        # Powers of two change no digit. The limit keeps their reciprocals in range.
        limit = math.frexp(torch.finfo(tensor.dtype).max)[1] - 3
        self.scales = np.ldexp(1.0, np.clip(np.frexp(peak)[1], -limit, limit))
        self.scale = float(self.scales.max())
        inverse = self._per_item(1 / self.scales)
        self.tensor = tensor.map(lambda _, slab: slab * inverse)
        self.energy = self._energy()

    def _per_item(self, values: np.ndarray) -> Tensor:
        tensor = self.tensor
        shaped = values.reshape(-1, *[1] * (len(tensor.shape) - 1))
        return torch.as_tensor(shaped, dtype=tensor.dtype.to_real(), device=tensor.device)

    def unscaled(self, core: Tensor) -> Tensor:
        return core if (self.scales == 1).all() else core * self._per_item(self.scales)

    def _observed(self, span: slice) -> Tensor:
        assert self.mask is not None
        return _within(self.mask, span)

    def _model(
        self, span: slice, core: Tensor, factors: Mapping[int, Tensor]
    ) -> tuple[Tensor, Mapping[int, Tensor]]:
        """The core and factors of the slab at ``span``."""
        axis = self.tensor.axis
        assert axis is not None
        if axis in factors:
            return core, {**factors, axis: factors[axis][:, span]}
        first = self.tensor.spans[0].start
        return core.narrow(axis, span.start - first, span.stop - span.start), factors

    def filled(
        self, core: Tensor | None = None, factors: Mapping[int, Tensor] | None = None
    ) -> Slabs:
        """The tensor with its missing entries taken from a fit, or else set to the mean."""
        if self.mask is None:
            return self.tensor
        if core is not None and factors is not None:
            return self.tensor.map(
                lambda span, slab: torch.where(
                    self._observed(span), slab, mode_products(*self._model(span, core, factors))
                )
            )
        axes = tuple(range(1, len(self.tensor.shape)))
        sums, counts = (
            slabs.team.sum(total(slab.sum(axes, keepdim=True) for _, slab in slabs))
            for slabs in (self.tensor, self.mask)
        )
        if not counts.all():
            raise ValueError("mask leaves no entry observed; it is True where the data is known")
        mean = sums / counts
        return self.tensor.map(lambda span, slab: torch.where(self._observed(span), slab, mean))

    def residual(self, core: Tensor, factors: Mapping[int, Tensor]) -> np.ndarray:
        """‖A − fit‖² over the observed entries of each item, free of cancellation."""
        terms = (
            term
            for span, slab in self.tensor
            for term in _residuals(
                slab,
                None if self.mask is None else self._observed(span),
                *self._model(span, core, factors),
            )
        )
        return to_host(self.tensor.team.sum(total(terms)))


def _within(slabs: Slabs, span: slice) -> Tensor:
    """The part at ``span``, whether the slabs are held as one or read on demand."""
    if len(slabs.spans) > 1:
        return slabs.read(span)
    assert slabs.axis is not None
    whole = slabs.spans[0]
    return slabs.read(whole).narrow(slabs.axis, span.start - whole.start, span.stop - span.start)


def _residuals(
    slab: Tensor, observed: Tensor | None, core: Tensor, factors: Mapping[int, Tensor]
) -> Iterator[Tensor]:
    """The squared error of the slab, piece by piece, so that the fit is never whole."""
    order = memory_order(slab)
    axis = next((axis for axis in order[1:] if slab.shape[axis] > 1), 1)
    others = {other: factor for other, factor in factors.items() if other != axis}
    # Expanding the outermost axis last gives pieces in the slab's own memory order.
    if axis in factors:
        rest = logical(mode_products(core, others).permute(order).contiguous(), order)
    size = slab.shape[axis]
    thickness = -(-size // min(16, -(-slab.numel() // PIECE)))
    for start in range(0, size, thickness):
        length = min(thickness, size - start)
        if axis in factors:
            fit = mode_product(rest, factors[axis].narrow(1, start, length), axis)
        else:
            fit = mode_products(core.narrow(axis, start, length), others)
        difference = fit.sub_(slab.narrow(axis, start, length))
        if observed is not None:
            difference.mul_(observed.narrow(axis, start, length))
        yield energy(difference)
