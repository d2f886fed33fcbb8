"""A table with a row for each token, at low rank: an embedding, an output layer, or both tied.

Its outputs may be too many to hold, so it is fitted from its moments alone, a slab at a time.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....linalg import polar
from ...layers import TuckerLayout, tie, widened
from .._knobs import K
from ._factored import Factored, Fit, matrix_ranks, tail_shares
from ._fit import build_layer, fit_layer
from ._form import Options, Savings
from ._record import Record, energy, full_layout, relative_error
from ._tucker import extra_parameters
from ._whitening import Whitening, gram_of

_SLAB_ENTRIES = 2**22


class TablePlan(NamedTuple):
    """A layout, and the moments of all the table's uses as one."""

    layout: TuckerLayout
    whitening: Whitening = Whitening({})


@dataclass(frozen=True, eq=False)
class Table(Factored):
    """Layers that hold one matrix, as one factor and one core that they go on sharing."""

    @property
    def dense(self) -> Any:
        return next(iter(self.layers.values()))

    def options(self, observed: Mapping[str, Whitening]) -> Options:
        whitening = self._joined([x for x in observed.values() if x.moments])
        tails, total = tail_shares(self._gram(whitening))
        ranks, savings = self._offer()
        layout = full_layout(self.dense)
        return Options(
            savings,
            tails[ranks[:, 0] - 1],
            whitening.scale and whitening.scale * total * K["table"],
            lambda index: TablePlan(layout.with_rank(ranks[index].tolist()), whitening),
        )

    def most_saved(self) -> Savings:
        return self._offer()[1]

    def fit(self, plan: TablePlan, records: Mapping[str, Record]) -> dict[str, Fit]:
        layout, whitening = plan
        if layout.modes == (0,) and len(layout.shape) == 2:
            core, factors = self._truncated(layout.rank[0], whitening)
        else:  # ranks that the user gave
            fitted = fit_layer(layout, Record(self.dense))
            core, factors = fitted.core, fitted._stacked_factors()
        tied = len(self.layers) > 1
        layers = {}
        for name, dense in self.layers.items():
            layers[name] = build_layer(dense, layout, core, factors, tied)
            if tied:  # at once, so that there is never more than one spare copy
                tie([*layers.values()])
        table = layout.rebuild(core, factors).split(self._slab_rows)
        error = relative_error(zip(table, self.dense.weight.split(self._slab_rows), strict=True))
        return {name: Fit(layer, error, "weight") for name, layer in layers.items()}

    @property
    def _slab_rows(self) -> int:
        return max(_SLAB_ENTRIES // self.dense.weight.shape[1], 1)

    def _offer(self) -> tuple[Tensor, Savings]:
        ranks = matrix_ranks(*self.dense.weight.shape, self.aligned)
        extra = extra_parameters(self.dense) if len(self.layers) == 1 else 0
        savings = self._savings(full_layout(self.dense), ranks, self.layers, extra)
        return ranks[savings.parameters > 0], savings.at(savings.parameters > 0)

    def _joined(self, uses: list[Whitening]) -> Whitening:
        """One Kronecker product for the sum of those of each use, weighted by what each costs."""
        if len(uses) < 2:
            return uses[0] if uses else Whitening({})
        known = all(use.scale for use in uses)
        scales = [use.scale if known and use.scale else 1.0 for use in uses]
        costs = [
            sum(map(energy, self._slabs(use))) * scale
            for use, scale in zip(uses, scales, strict=True)
        ]
        rows, columns = self.dense.weight.shape
        whole = torch.arange(columns)[None]
        moments: dict[int, Any] = {0: 0, 1: 0}
        for use, scale, cost in zip(uses, scales, costs, strict=True):
            weights = use.matrix(0, torch.arange(rows)[:, None]).real.to(self.dense.weight.device)
            moments[0] += weights[None] * (cost / sum(costs) if sum(costs) else 1)
            moments[1] += use.matrix(1, whole)[None].to(weights.device) * (scale / sum(scales))
        return Whitening(moments, sum(scales) if known else None)

    def _slabs(self, whitening: Whitening) -> Iterator[Tensor]:
        """The whitened table. Only the weight of each row counts, not how rows go together."""
        weight, columns = self.dense.weight, whitening.without(0)
        scales = whitening.matrix(0, torch.arange(len(weight))[:, None]).real[:, 0].sqrt()
        for slab, scale in zip(*(x.split(self._slab_rows) for x in (weight, scales)), strict=True):
            whitened = columns.apply(widened(slab)[None])[0]
            yield whitened * scale.to(whitened)

    def _gram(self, whitening: Whitening) -> Tensor:
        dtype = torch.complex128 if self.dense.weight.is_complex() else torch.float64
        grams = (gram_of(slab[None])[0].to(dtype) for slab in self._slabs(whitening))
        return sum(grams, next(grams))

    def _truncated(self, rank: int, whitening: Whitening) -> tuple[Tensor, dict[int, Tensor]]:
        vectors = torch.linalg.eigh(self._gram(whitening)).eigenvectors[None, :, -rank:]
        basis, projection = (x[0] for x in whitening.undo(1, vectors))
        slabs = map(widened, self.dense.weight.split(self._slab_rows))
        factor, stretch = polar(torch.cat([slab @ projection.mT.to(slab) for slab in slabs]))
        return stretch @ basis.mT.to(stretch), {0: factor[None]}
