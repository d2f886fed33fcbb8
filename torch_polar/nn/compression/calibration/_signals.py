"""A layer's inputs and outputs, as rows with one position each."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ....linalg import doubled, energy
from ...layers import pad, variant_of, widened

_MOST_ROWS = 2**14
_MOST_ENTRIES = 2**25


def sample_rows(
    dense: Any, signals: Sequence[Tensor], width: int, *, patches: bool = False, thinning: int = 1
) -> Tensor:
    """A layer's inputs or outputs as rows of shape ``(groups, count, -1)``, one per position.

    There are fewer rows the larger ``width`` and ``thinning`` are. At the same ones, inputs and
    outputs give the same positions. With ``patches``, a row is all that a kernel covers there.
    """
    limit = min(_MOST_ROWS // thinning, max(_MOST_ENTRIES // width, 64))
    order, groups = dense.weight.dim() - 2, getattr(dense, "groups", 1)
    views = [_by_position(dense, signal, patches) for signal in signals]
    grids = [view.shape[: order + 1] for view in views]
    share = min(1, limit / sum(grid.numel() for grid in grids))
    generator = torch.Generator().manual_seed(0)
    rows = []
    for view, grid in zip(views, grids, strict=True):
        count = math.ceil(share * grid.numel())
        if count < grid.numel():
            picks = torch.randperm(grid.numel(), generator=generator, device="cpu")
            view = view[torch.unravel_index(picks[:count].sort().values, grid)]
        rows.append(widened(view).reshape(count, groups, -1))
    return torch.cat(rows).transpose(0, 1)


def by_sample(dense: Any, signal: Tensor) -> Tensor:
    """A layer's inputs or outputs with the shape ``(samples, positions, channels)``."""
    order = dense.weight.dim() - 2
    if order:
        return signal.reshape(-1, *signal.shape[-order - 1 :]).flatten(2).mT
    return signal.reshape(len(signal) if signal.dim() > 1 else 1, -1, signal.shape[-1])


def squared_norm(x: Tensor) -> float:
    """At any scale: squares that leave the range of single precision are taken again in double."""
    quick = float(energy(x[None]))
    return quick if 1e-20 < quick < math.inf else float(energy(doubled(x)[None]))


def _pads(dense: Any) -> bool:
    return any(dense._reversed_padding_repeated_twice) or bool(variant_of(dense).margins)


def _by_position(dense: Any, signal: Tensor, patches: bool) -> Tensor:
    """A view of shape ``(batch, *positions, channels, *kernel)``."""
    order = dense.weight.dim() - 2
    if not order:
        return signal.reshape(-1, signal.shape[-1])
    signal = signal.reshape(-1, *signal.shape[-order - 1 :])
    if patches:
        signal = pad(dense, signal) if _pads(dense) else signal
        for axis, (size, stride, gap) in enumerate(
            zip(dense.kernel_size, dense.stride, dense.dilation, strict=True)
        ):
            signal = signal.unfold(axis + 2, gap * (size - 1) + 1, stride)[..., ::gap]
    return signal.movedim(1, order + 1)
