"""The course of a Tucker fit: ranks, start, sweeps, result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._canonical import all_orthogonal
from ._data import Data
from ._diagnose import diagnose_objective
from ._hosvd import hosvd_within, sketched_hosvd, truncation_order
from ._objectives.compression import Compression
from ._options import Options, is_size
from ._ranks import tucker_ranks
from ._report import StopReason
from ._results import TuckerFit
from ._slabs import Slabs
from ._sources import Cutter
from ._starts import checked_start, given_factors, with_random_starts
from ._sweep import solve
from ._team import Team


class TuckerProblem:
    """Checks the ranks and the start before any data is read; :meth:`fit` does the rest.

    † = ᵀ is the problem for † = ᴴ in the conjugated factors, so only the edges know of it.
    """

    def __init__(
        self,
        cutter: Cutter,
        team: Team,
        rank: Any,
        max_error: float | None,
        modes: tuple[int, ...],
        fixed: Sequence[int],
        options: Options,
        conjugate: bool = True,
        joint: bool = False,
    ) -> None:
        cutter.join(team)
        self.team, self.options, self.generator = team, options, options.generator()
        self.modes, self.max_error, self.conjugate = modes, max_error, conjugate
        dims, shape = cutter.source.batch_dims, cutter.shape
        self.batch = shape[:dims]
        self.axes = [mode - dims + 1 for mode in modes]
        self.fixed = [mode - dims + 1 for mode in fixed]
        self.ranks: list[int] = []
        self.start: list[Tensor] | None = None
        with team.together():
            init = options.init
            if not set(fixed) < set(modes) or (fixed and (init is None or isinstance(init, str))):
                raise ValueError(
                    f"fixed={tuple(fixed)} must name some, not all, of the modes {modes}, "
                    "and init must give the factors"
                )
            if max_error is not None:
                _check_max_error(max_error, cutter.dtype, rank, init)
            else:
                if rank is None and (init is None or isinstance(init, str)):
                    raise ValueError("give a rank, or max_error to have the ranks chosen")
                if rank is None:
                    rank = [factor.shape[-1] for factor in given_factors(init)]
                own = shape[1:] if joint and not isinstance(rank, float) else shape
                shifted = [mode - len(shape) + len(own) for mode in modes]
                self.ranks = tucker_ranks(rank, own, shifted, dims)
            if init is not None:
                shapes = [
                    (*self.batch, shape[m], r) for m, r in zip(modes, self.ranks, strict=True)
                ]
                like = torch.empty(0, dtype=cutter.dtype, device=cutter.device)
                self.start = self._turned(checked_start(init, shapes, like, self.generator))
        team.require_equal(
            "rank, max_error, modes and options",
            (self.ranks, max_error, modes, fixed, options.summary()),
        )

    def _turned(self, factors: list[Tensor]) -> list[Tensor]:
        return factors if self.conjugate else [x.conj().resolve_conj() for x in factors]

    def _present(self, factors: list[Tensor]) -> list[Tensor]:
        return [x.reshape(*self.batch, *x.shape[1:]) for x in self._turned(factors)]

    def fit(self, data: Data, hooi: bool = False, unweighted: Slabs | None = None) -> TuckerFit:
        if self.max_error is None:
            return self._fit_from(data, self.start, hooi, unweighted)
        # The margin covers rounding, which could else put the error a hair above the target.
        target = self.max_error - 8 * torch.finfo(data.tensor.dtype).eps
        while True:
            start = hosvd_within(data.filled(), self.axes, float(data.energy[0]), target)
            self.ranks = [start[axis].shape[2] for axis in self.axes]
            fit = self._fit_from(data, [start[axis] for axis in self.axes], hooi, unweighted)
            if fit.relative_error <= self.max_error or fit.report.reason is StopReason.CALLBACK:
                return fit
            if target == 0:
                raise ValueError(
                    f"rounding leaves an error of {fit.relative_error:.2g} at full rank; "
                    "raise max_error or use double precision"
                )
            target = target / 2 if target > self.max_error / 16 else 0

    def _fit_from(
        self, data: Data, start: list[Tensor] | None, hooi: bool, unweighted: Slabs | None
    ) -> TuckerFit:
        axes, options = self.axes, self.options
        order = [index for index, axis in enumerate(axes) if axis not in self.fixed]
        objective = Compression(data, axes, order, hooi)
        ranks = dict(zip(axes, self.ranks, strict=True))
        cheapest = truncation_order(objective.tensor, ranks)
        if options.shift == "auto" and not hooi:
            objective.gap = data.energy
            # Any order climbs. This one begins on the contraction that the start leaves behind.
            objective.order.sort(key=lambda index: -cheapest.index(axes[index]))
        if start is None:
            found, head, kept = sketched_hosvd(
                objective.tensor, {axis: ranks[axis] for axis in cheapest}, self.generator
            )
            start = [found[axis] for axis in axes]
            objective.gap = None if objective.gap is None else data.energy - kept
            if head is not None:
                objective.head = axes.index(cheapest[0]), found[cheapest[0]], head
            del head
        if data.mask is not None and (options.starts or 1) > 1:
            raise ValueError("a mask takes one start; fit again with init='random' and other seeds")
        start = with_random_starts(start, options.starts or 1, self.generator, objective.fixed)
        factors, report = solve(
            objective, [self.team.first(x) for x in start], options, self._present
        )

        core, residual = objective.finish(factors)
        holders = Team() if data.tensor.axis in axes else self.team
        by_axis = dict(zip(axes, factors, strict=True))
        core, rotated = all_orthogonal(core, by_axis, self.fixed, holders)
        if unweighted is None:
            core = data.unscaled(core)
        else:
            adjoints = {axis: x.mH for axis, x in zip(axes, rotated, strict=True)}
            core = unweighted.contract(adjoints).own().contiguous()

        shares = (data.scales / data.scale) ** 2
        errors = np.sqrt(residual / np.where(data.energy > 0, data.energy, 1))
        fit = TuckerFit(
            core=core.reshape(*self.batch, *core.shape[1:]),
            factors=self._present(rotated),
            modes=self.modes,
            relative_error=math.sqrt((residual @ shares) / ((data.energy @ shares) or 1)),
            errors=torch.from_numpy(errors).view(self.batch) if self.batch else None,
            conjugate=self.conjugate,
            report=report,
        )
        if data.tensor.is_whole and data.mask is None and not self.batch:
            fit._diagnose = lambda gtol: diagnose_objective(
                Compression(data, axes, order, False), rotated, gtol
            )
        return fit


def _check_max_error(max_error: float, dtype: torch.dtype, rank: Any, init: Any) -> None:
    if rank is not None or init is not None:
        raise ValueError("max_error chooses the ranks and the start; leave out rank and init")
    least = 32 * torch.finfo(dtype).eps
    if not is_size(max_error) or not least <= max_error < 1:
        raise ValueError(
            f"max_error is a relative error and must lie in [{least:.1e}, 1) for {dtype}, "
            f"got {max_error!r}; for 5% use 0.05"
        )
