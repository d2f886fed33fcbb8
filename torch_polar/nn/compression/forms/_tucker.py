"""One layer in Tucker form: the ranks worth trying, with the size and the error of each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ....linalg import doubled
from ...layers import TuckerLayout, is_separable
from ..calibration import apply_to_rows, gram_of
from ._factored import Factored, LayerFit, step_for
from ._fit import fit_layer, fitted_stack, measured
from ._form import Savings, SizeOptions
from ._record import Record, full_layout
from ._whitening import LONG_AXIS

_GRID_POINTS = 200_000
_SIZE_STEP = 1.005  # of the options this close in size, only the best is kept
_SHORTEST_SIDE = 64  # of a matrix that is reshaped
_RESHAPE_HANDICAP = 1.2  # more modes run slower, so they must fit clearly better


def extra_parameters(dense: Any) -> int:
    """What a factorised layer stores beside its core, its factors and its bias."""
    return 0 if getattr(dense, "padding_idx", None) is None else dense.embedding_dim


@dataclass(frozen=True, eq=False)
class Tucker(Factored):
    """A single layer as a core and factors.

    Attributes:
        reshape: Whether to try a matrix with its long sides split in two, as well.
        by_work: Whether the budget counts multiply-adds and not parameters.
    """

    reshape: bool = True
    by_work: bool = False

    @property
    def dense(self) -> Any:
        (dense,) = self.layers.values()
        return dense

    def observe(self, record: Record) -> Record:
        return record

    def options(self, observed: Mapping[str, Record]) -> SizeOptions:
        (record,) = observed.values()
        if not len((most := self.most_saved()).parameters):  # as for a depthwise layer
            return SizeOptions(most, most.parameters, None, [].__getitem__)
        importance, parts, all_errors, plans = None, [], [], []
        for number, layout in enumerate(self._layouts()):
            whitening = record.whitening_for(layout) if number else record.whitening
            stack = whitening.apply(fitted_stack(self.dense, layout))
            ranks, errors, total = _truncations(stack, layout, self.aligned, self.multiple)
            if number:
                errors = (errors * _RESHAPE_HANDICAP).clamp_max(1)
            elif whitening.scale is not None:
                importance = whitening.scale * total
            savings, offered = self._offer(layout, ranks)
            best = offered.nonzero()[:, 0]
            best = best[self._best(savings.at(best), errors[best])]
            parts.append(savings.at(best))
            all_errors.append(errors[best])
            plans += [(layout, rank) for rank in ranks[best].tolist()]
        savings, errors = Savings.joined(parts), torch.cat(all_errors)
        best = self._best(savings, errors)
        best = best[~_is_outdone(savings.at(best), errors[best])]
        plans = [plans[index] for index in best.tolist()]
        return SizeOptions(
            savings.at(best),
            errors[best],
            importance,
            lambda index: plans[index][0].with_group_ranks(plans[index][1]),
        )

    def most_saved(self) -> Savings:
        parts = []
        for layout in self._layouts():
            free = _free_modes(layout)
            least = [
                self.multiple if m < layout.feature_modes else 1 for m in range(len(layout.sizes))
            ]
            choices = (
                [least[m], size] if m in free and least[m] < size else [size]
                for m, size in enumerate(layout.sizes)
            )
            ranks = torch.cartesian_prod(*(torch.tensor(x, device="cpu") for x in choices))
            savings, offered = self._offer(layout, ranks)
            parts.append(savings.at(offered))
        return Savings.joined(parts)

    def fit(self, plan: TuckerLayout, records: Mapping[str, Record]) -> dict[str, LayerFit]:
        return {name: measured(fit_layer(plan, x), x) for name, x in records.items()}

    def _layouts(self) -> list[TuckerLayout]:
        layouts = [full_layout(self.dense)]
        if self.reshape and self.multiple == 1 and self.dense.weight.dim() == 2:
            shape = [size for side in self.dense.weight.shape for size in _halves(side)]
            if len(shape) > 2:
                layouts.append(full_layout(self.dense, shape))
        return layouts

    def _offer(self, layout: TuckerLayout, ranks: Tensor) -> tuple[Savings, Tensor]:
        savings = self._savings(layout, ranks, self.layers, extra_parameters(self.dense))
        # A factor wider than the rest of the core has columns that nothing uses.
        full = ranks == ranks.new_tensor(layout.sizes)
        offered = (savings.parameters > 0) & (full | (ranks**2 <= ranks.prod(1, keepdim=True))).all(
            1
        )
        if isinstance(self.dense, nn.Embedding):  # a lookup costs the whole core
            offered &= ranks.prod(1) <= self.dense.embedding_dim**2
        kernel = range(layout.feature_modes, len(layout.sizes))
        if short := [mode for mode in kernel if layout.sizes[mode] < LONG_AXIS]:
            # Their factors would otherwise be multiplied out, and `to_plain` undo what they save.
            window = map(math.prod, (self.dense.kernel_size, self.dense.stride))
            separable = is_separable(ranks[:, 0], ranks[:, kernel].prod(1), *window)
            offered &= separable | full[:, short].all(1)
        if self.by_work:
            offered &= savings.multiply_adds > 0
        return savings, offered

    def _best(self, savings: Savings, errors: Tensor) -> Tensor:
        """The least errors among nearly equal sizes, fast and slow apart, by rising size."""
        (usage,) = (self.usage[name] for name in self.layers)
        saved = savings.multiply_adds / usage.positions if self.by_work else savings.parameters
        sizes = self.dense.weight.numel() - saved
        buckets = 2 * (sizes.log() / math.log(_SIZE_STEP)).long() + savings.fast
        order = errors.argsort(stable=True)
        order = order[buckets[order].argsort(stable=True)]
        counts = buckets[order].unique_consecutive(return_counts=True)[1]
        return order[counts.cumsum(0) - counts]


def _is_outdone(savings: Savings, errors: Tensor) -> Tensor:
    """Whether another option saves no less of anything, at a fraction of the error."""
    better = errors[:, None] > 4 * errors + 1e-4
    for column in (savings.parameters, savings.multiply_adds, savings.fast):
        better &= column[:, None] <= column
    return better.any(1)


def _free_modes(layout: TuckerLayout) -> list[int]:
    """The modes that may get a factor. A matrix needs only one."""
    sizes = layout.sizes[: 1 if len(layout.sizes) == 2 else None]
    taps = math.prod(layout.sizes[layout.feature_modes :])
    axis = 2 if is_separable(layout.sizes[0], 1, taps, 1) else LONG_AXIS
    shortest = (2 if mode < layout.feature_modes else axis for mode in range(len(sizes)))
    return [mode for mode, least in enumerate(shortest) if sizes[mode] >= least]


def _halves(size: int) -> tuple[int, ...]:
    """A long side of a matrix as two modes of about equal size, if it divides so."""
    first = next(n for n in range(math.isqrt(size), 0, -1) if size % n == 0)
    return (first, size // first) if size >= _SHORTEST_SIDE and first >= 4 else (size,)


def _truncations(
    stack: Tensor, layout: TuckerLayout, aligned: bool, multiple: int
) -> tuple[Tensor, Tensor, float]:
    """A grid of ranks per group, the squared relative error of the HOSVD cut to each, and ‖stack‖².

    Once every mode is turned to its singular vectors, a cut keeps a corner of the tensor, so one
    cumulative sum gives all the errors. The solver then does a little better.
    """
    free, largest = _free_modes(layout), float(stack.abs().max()) or 1
    stack = stack / largest
    if len(free) == 1 or (free == [0, 1] and math.prod(layout.sizes[2:]) == 1):
        kept = _spectrum(stack, free)
    else:
        for mode in free:
            stack = _turned(stack, mode)
        kept = stack.abs().square().sum(0).double().cpu()
    grids, points = [], _points([layout.sizes[mode] for mode in free])
    for mode, size in enumerate(layout.sizes):
        grid = torch.tensor([size], device="cpu")
        if mode in free:
            step = step_for(size) if aligned and mode < layout.feature_modes else 1
            grid = _grid(size, points, step)
            if mode < layout.feature_modes:
                grid = grid.where(grid == size, grid // multiple * multiple)
                grid = grid[grid > 0].unique()
        kept = kept.cumsum(mode).index_select(mode, grid.clamp_max(kept.shape[mode]) - 1)
        grids.append(grid)
    kept = kept.flatten()
    errors = (1 - kept / kept[-1]).clamp_min(0) if kept[-1] > 0 else kept
    return torch.cartesian_prod(*grids), errors, float(kept[-1]) * largest**2


def _spectrum(stack: Tensor, free: list[int]) -> Tensor:
    """The squared entries of a turned matrix, which is diagonal and needs no singular vectors."""
    matrix = stack.movedim(free[0] + 1, 1).flatten(2)
    gram = gram_of(matrix if matrix.shape[1] > matrix.shape[2] else matrix.mT)
    values = torch.linalg.eigvalsh(doubled(gram)).flip(1).clamp_min(0).sum(0).cpu()
    shape = [len(values) if mode in free else 1 for mode in range(stack.dim() - 1)]
    return (values if len(free) == 1 else values.diag()).reshape(shape)


def _points(sizes: list[int]) -> int:
    """How many ranks to try on each of these modes. What short ones leave goes to the others."""
    room = float(_GRID_POINTS)
    for left, size in zip(range(len(sizes), 1, -1), sorted(sizes), strict=False):
        if size**left > room:
            return round(room ** (1 / left))
        room /= size
    return round(room)


def _grid(size: int, points: int, step: int) -> Tensor:
    """About so many ranks from 1 to ``size``, closer together at the low end."""
    ranks = torch.arange(1, size + 1, device="cpu")
    if size > points:
        steps = torch.linspace(0, 1, points, dtype=torch.float64, device="cpu")
        ranks = (1 + (points - 1) * steps + (size - points) * steps**3).round().long()
    return torch.where((ranks > 2 * step) & (ranks < size), ranks // step * step, ranks).unique()


def _turned(stack: Tensor, mode: int) -> Tensor:
    """The stack with one mode in the basis of its singular vectors, strongest first."""
    moved = stack.movedim(mode + 1, 1)
    matrix = moved.flatten(2)
    if matrix.shape[1] <= matrix.shape[2]:
        vectors = torch.linalg.eigh(doubled(gram_of(matrix.mT))).eigenvectors
        turned = apply_to_rows(matrix.mT, vectors.mH.to(matrix))
    else:
        values, vectors = torch.linalg.eigh(doubled(matrix.mH @ matrix))
        turned = (values.clamp_min(0).sqrt()[..., None] * vectors.mH).to(matrix)
    return turned.flip(1).unflatten(2, moved.shape[2:]).movedim(1, mode + 1)
