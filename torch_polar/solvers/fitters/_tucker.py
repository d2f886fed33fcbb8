"""Tucker fits: at given ranks, or at the smallest that meet a target error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..._communicator import ALONE
from ...linalg import energy, to_host
from .._checks import InputError
from .._pipeline import Fitter, Interrupted
from .._request import Request
from ..data import Complete, Model, Ranks, core_size
from ..diagnosis import Diagnoser
from ..engine import Factors, Report, Start, State, StopReason
from ..objectives import Compression
from ..ranks import RankSearch, Trial, check_max_error, tucker_ranks
from ..results import TuckerFit, all_orthogonal
from ..starts import given_factors, narrow_factors, tucker_start
from ._completion import CompletionFitter
from ._gaps import fit_with_gaps


@dataclass(frozen=True)
class TuckerFitter(Fitter[Compression, TuckerFit]):
    """
    Attributes:
        whole: The objective in every factor that is not fixed.
        unweighted: The tensors whose cores are wanted, if the data are weighted.
    """

    whole: Compression
    unweighted: Complete | None

    @property
    def adaptive(self) -> bool:
        return self.request.options.shift == "auto" and not self.whole.hooi

    def objective(self, ranks: Ranks) -> Compression:
        if not self.adaptive:
            return self.whole
        # Every order of the blocks ascends. This one begins on the start's last contractions.
        free, narrow = self.whole.order, narrow_factors(self.whole, ranks)
        return replace(self.whole, order=[i for i in narrow[::-1] if i in free] or free[:1])

    def start(
        self, objective: Compression, ranks: Ranks, given: Any, generator: torch.Generator
    ) -> Start:
        return Start(given) if given else tucker_start(objective, ranks, self.adaptive, generator)

    def present(self, objective: Compression, state: State, report: Report) -> TuckerFit:
        data, axes, tensor = objective.data, objective.axes, objective.data.tensor
        core, residual = objective.core(state.factors, state.cache), state.now.loss
        holders = ALONE if any(tensor.axis in tie for tie in axes) else objective.communicator
        if objective.resolves(residual):  # so it is ‖A‖² − f, which the core gives more exactly
            residual = data.energy - to_host(holders.sum(energy(core)))
            if data.cancels(residual):
                residual = data.squared_error(objective.by_axis(state.factors), core)
        core, factors = all_orthogonal(core, state.factors, axes, self.whole.order, holders)
        if self.unweighted is not None:
            core = replace(objective, data=self.unweighted).core(factors, None).contiguous()
        core = (self.unweighted or data).unscaled(core)
        fit = TuckerFit(
            core=core.view(*self.request.batch, *core.shape[1:]),
            modes=self.request.modes,
            **self.request.fields(data, self.request.per_mode(factors), residual, report),
        )
        fit._diagnose = Diagnoser(self.whole, state.factors, state.now, self.request.batch)
        return fit


def fit_tucker(
    request: Request,
    rank: Any,
    max_error: float | None,
    fixed: Sequence[int] = (),
    hooi: bool = False,
) -> TuckerFit:
    free = [index for index, tie in enumerate(request.groups) if not set(tie) & set(fixed)]
    with request.communicator.propagate_errors():
        ranks, start = _checked(request, rank, max_error, fixed, free)
    request.communicator.require_equal("rank, max_error and method", (ranks, max_error, free, hooi))
    data, unweighted = request.read(ranks)
    if data.has_gaps:
        return fit_with_gaps(CompletionFitter(request, data, free, hooi), ranks, start, max_error)
    fitter = TuckerFitter(request, Compression(data, request.axes, free, hooi), unweighted)
    return fitter.fit(ranks, start) if max_error is None else _fit_within(fitter, max_error)


def _checked(
    request: Request, rank: Any, max_error: float | None, fixed: Sequence[int], free: list[int]
) -> tuple[Ranks, Factors | None]:
    """The ranks and the start, as far as the call gives them."""
    modes, init = request.modes, request.options.init
    given = init is not None and not isinstance(init, str)
    if not set(fixed) <= set(modes) or not free or (fixed and not given):
        raise ValueError(
            f"fixed={tuple(fixed)} must name some, not all, of the modes {modes}, "
            "and init must give the factors"
        )
    if max_error is not None:
        check_max_error(max_error, request.source.dtype, rank, init)
        if len(request.groups) < len(modes):
            raise InputError("max_error", "cannot choose for tied modes", "give a rank")
        return {}, None
    if rank is None and not given:
        raise ValueError("give a rank, or max_error to have the ranks chosen")
    ranks = tucker_ranks(
        [x.shape[-1] for x in given_factors(init)] if rank is None else rank, request
    )
    start = request.given_start(ranks, [i for i in range(len(ranks)) if i not in free])
    return dict(zip(request.leading_axes, ranks, strict=True)), start


def _fit_within(fitter: TuckerFitter, max_error: float) -> TuckerFit:
    # The margin covers rounding, which could else put the error a hair above the target.
    data, axes = fitter.whole.data, fitter.request.leading_axes
    target = max_error - 8 * torch.finfo(data.dtype).eps
    while start := data.hosvd_within(axes, target):
        fit = fitter.fit({axis: x.shape[2] for axis, x in zip(axes, start, strict=True)}, start)
        if fit.worst_error <= max_error or fit.report.reason is StopReason.CALLBACK:
            return fit
        if target == 0:
            raise InputError(
                "max_error",
                f"is out of reach: rounding leaves an error of {fit.worst_error:.2g} at full rank",
                "raise it or use double precision",
            )
        target = target / 2 if target > max_error / 16 else 0
    return _within_by_trials(fitter, max_error)


class _Search(RankSearch):
    def __init__(self, fitter: TuckerFitter) -> None:
        self.fitter, self.data = fitter, fitter.whole.data
        super().__init__(self.data.shape, fitter.request.leading_axes)

    def fit(self, ranks: Ranks, given: Model | None) -> Trial:
        fit = self.fitter.fit(ranks, given and list(given.factors.values()), trial=True)
        factors = {axis: x.unsqueeze(0) for axis, x in zip(self.axes, fit.factors, strict=True)}
        core = fit.core.unsqueeze(0) / self.data.scales[0]
        return Trial(Model(factors, core), fit.relative_error)

    def affords(self, ranks: Ranks) -> bool:
        return core_size(self.shape, ranks) <= max(1 << 22, int(self.data.count[0]))


def _within_by_trials(fitter: TuckerFitter, target: float) -> TuckerFit:
    """A sparse tensor's unfoldings are too large for their spectra, so ranks are tried in turn."""
    try:
        best = _Search(fitter).run(target)
    except Interrupted as stop:
        return stop.result
    if best.error > target:
        raise InputError(
            "max_error",
            f"is out of reach: rank {tuple(best.ranks.values())} leaves an error of "
            f"{best.error:.3g}, and the next core would be too large",
            "raise it, or give a rank",
        )
    return fitter.fit(best.ranks, list(best.model.factors.values()))
