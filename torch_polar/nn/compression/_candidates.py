"""The ranks worth trying for one layer, with the size and the estimated error of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...linalg._precision import doubled
from ..layers import TuckerLayout
from ._fit import fitted_stack
from ._signals import Record
from ._whitening import Whitening

_GRID_POINTS = 200_000
_SIZE_STEP = 1.005  # of the candidates this close in size, only the best is kept
_SHORTEST_AXIS = 8  # a kernel axis that is shorter saves little, and no arithmetic, if factored
_SHORTEST_SIDE = 64  # of a matrix that is reshaped
_RESHAPE_HANDICAP = 1.2  # more modes run slower, so they must fit clearly better


@dataclass
class Candidates:
    """Ways to store one weight, by rising size. The last one is the dense weight itself.

    Attributes:
        sizes: The parameters of each.
        errors: The estimated squared relative error of each.
        importance: What an error of one would cost the model, if that is known.
    """

    sizes: Tensor
    errors: Tensor
    importance: float | None
    _origins: list[tuple[TuckerLayout, list[int]]]

    def layout(self, index: int) -> TuckerLayout | None:
        """The layout of a candidate, or None for the dense weight."""
        if index == len(self._origins):
            return None
        full, ranks = self._origins[index]
        return full.with_group_ranks(ranks)


def full_layout(dense: Any, shape: Sequence[int] | None = None) -> TuckerLayout:
    return TuckerLayout.full(dense.weight.shape, shape, getattr(dense, "groups", 1))


def extra_parameters(dense: Any) -> int:
    """What a factorised layer stores beside its core, its factors and its bias."""
    return 0 if getattr(dense, "padding_idx", None) is None else dense.embedding_dim


def survey(dense: Any, record: Record | None, reshape: bool) -> Candidates:
    """The candidates of a layer, judged by its weight or by its recorded outputs."""
    layouts = [full_layout(dense)]
    if reshape and dense.weight.dim() == 2:
        shape = [size for side in dense.weight.shape for size in _halves(side)]
        if len(shape) > 2:
            layouts.append(full_layout(dense, shape))
    best: dict[int, tuple[float, int, TuckerLayout, list[int]]] = {}
    for layout in layouts:
        stack = Whitening.of(dense, layout, record).apply(fitted_stack(dense, layout))
        ranks, sizes, errors = _truncations(stack, layout)
        sizes += extra_parameters(dense)
        if layout is not layouts[0]:
            errors = (errors * _RESHAPE_HANDICAP).clamp_max(1)
        smaller = sizes < dense.weight.numel()
        ranks, sizes, errors = ranks[smaller], sizes[smaller], errors[smaller]
        buckets = (sizes.double().log() / math.log(_SIZE_STEP)).long()
        order = errors.argsort(stable=True)
        order = order[buckets[order].argsort(stable=True)]
        counts = buckets[order].unique_consecutive(return_counts=True)[1]
        heads = order[counts.cumsum(0) - counts]
        columns = (column[heads].tolist() for column in (buckets, errors, sizes, ranks))
        for bucket, error, size, rank in zip(*columns, strict=True):
            if bucket not in best or error < best[bucket][0]:
                best[bucket] = error, size, layout, rank
    kept = [best[bucket] for bucket in sorted(best)]
    return Candidates(
        torch.tensor([item[1] for item in kept] + [dense.weight.numel()], device="cpu"),
        torch.tensor([item[0] for item in kept] + [0.0], dtype=torch.float64, device="cpu"),
        record.sensitivity.of_all(record.outputs) if record and record.sensitivity else None,
        [item[2:] for item in kept],
    )


def _halves(size: int) -> tuple[int, ...]:
    """A long side of a matrix as two modes of about equal size, if it divides so."""
    first = next(n for n in range(math.isqrt(size), 0, -1) if size % n == 0)
    return (first, size // first) if size >= _SHORTEST_SIDE and first >= 4 else (size,)


def _truncations(stack: Tensor, layout: TuckerLayout) -> tuple[Tensor, Tensor, Tensor]:
    """A grid of ranks per group, with the size and the squared error of the HOSVD cut to each.

    Once every mode is turned to its singular vectors, a cut keeps a corner of the tensor, so one
    cumulative sum gives all the errors. The solver then does a little better.
    """
    count = len(layout.sizes)
    free = [
        mode
        for mode, size in enumerate(layout.sizes[: 1 if count == 2 else None])
        if size >= (2 if mode < layout.feature_modes else _SHORTEST_AXIS)
    ]
    stack = doubled(stack)
    for mode in free:
        stack = _turned(stack, mode)
    kept = stack.abs().square().sum(0).cpu()
    grids = []
    for mode, size in enumerate(layout.sizes):
        grid = torch.tensor([size], device="cpu")
        if mode in free:
            points = round(_GRID_POINTS ** (1 / len(free)))
            grid = _grid(size, points)
        kept = kept.cumsum(mode).index_select(mode, grid.clamp_max(kept.shape[mode]) - 1)
        grids.append(grid)
    ranks, kept = torch.cartesian_prod(*grids), kept.flatten()
    sizes = ranks.new_tensor(layout.sizes)
    numel = layout.groups * (ranks.prod(1) + (sizes * ranks * (ranks < sizes)).sum(1))
    errors = (1 - kept / kept[-1]).clamp_min(0) if kept[-1] > 0 else kept
    # A factor wider than the rest of the core has columns that nothing uses.
    useful = ((ranks == sizes) | (ranks**2 <= ranks.prod(1, keepdim=True))).all(1)
    return ranks[useful], numel[useful], errors[useful]


def _grid(size: int, points: int) -> Tensor:
    """About so many ranks from 1 to ``size``, closer together at the low end."""
    if size <= points:
        return torch.arange(1, size + 1, device="cpu")
    steps = torch.linspace(0, 1, points, dtype=torch.float64, device="cpu")
    return (1 + (points - 1) * steps + (size - points) * steps**3).round().long().unique()


def _turned(stack: Tensor, mode: int) -> Tensor:
    """The stack with one mode in the basis of its singular vectors, strongest first."""
    moved = stack.movedim(mode + 1, 1)
    matrix = moved.flatten(2)
    if matrix.shape[1] <= matrix.shape[2]:
        turned = torch.linalg.eigh(matrix @ matrix.mH).eigenvectors.mH @ matrix
    else:
        values, vectors = torch.linalg.eigh(matrix.mH @ matrix)
        turned = values.clamp_min(0).sqrt()[..., None] * vectors.mH
    return turned.flip(1).unflatten(2, moved.shape[2:]).movedim(1, mode + 1)
