"""The course of a Tucker fit with missing entries: checks, ranks, start, sweeps, result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ._canonical import all_orthogonal
from ._checks import InputError, warn
from ._completion_start import staged_start
from ._rank_search import Interrupted, Ranks, RankSearch, Trial, free_parameters, trial_of
from ._request import Request
from ._results import TuckerFit
from ._starts import with_random_starts
from ._tucker_result import tucker_result
from .data import Model, Observed, Team
from .engine import Factors, Report, solve
from .objectives import Carried, Completion

# The share of the entries that max_error holds out, unless that is more than this many.
_HELD_SHARE, _HELD_COUNT = 0.1, 200_000


@dataclass(frozen=True)
class _Fitter:
    """Fits the request's model to any part of its entries."""

    request: Request
    free: Sequence[int]
    hooi: bool

    @property
    def axes(self) -> list[int]:
        return [axis for (axis,) in self.request.axes]

    def fit(
        self, data: Observed, ranks: Ranks, given: Model | Factors | None, enough: float = 0.0
    ) -> tuple[Model, Report]:
        """An all-orthogonal model. An error of ``enough`` ends the sweeps."""
        request, axes, options = self.request, self.axes, self.request.options
        step = "hooi" if self.hooi else "rows" if options.shift == "auto" else "polar"
        # A square factor changes no fit, so the core alone is solved for along its mode.
        order = [i for i in self.free if ranks[axes[i]] < data.shape[axes[i]]] or self.free[:1]
        objective = Completion(data, axes, order, step, options.gtol is None, enough)

        def start() -> tuple[Factors, Carried | None]:
            generator, model = options.generator(stream=2), given
            if model is None:
                model = staged_start(objective, ranks, generator)
            first = [model.factors[a] for a in axes] if isinstance(model, Model) else model
            still = [index for index in range(len(axes)) if index not in order]
            first = with_random_starts(first, options.starts or 1, generator, still)
            carried = isinstance(model, Model) and (options.starts or 1) == 1
            cache = Carried(model, stale=given is not None) if carried else None  # type: ignore[arg-type]
            return [request.team.first(x) for x in first], cache

        state, report = solve(request.problem(objective, start))
        core = request.team.first(objective.model(state.factors, state.cache).core)
        core, factors = all_orthogonal(core, state.factors, request.axes, self.free, Team())
        return Model(dict(zip(axes, factors, strict=True)), core), report

    def result(self, data: Observed, model: Model, report: Report) -> TuckerFit:
        request, core = self.request, model.core
        own, cut = request.partition.own, request.partition.mode + 1 - len(request.batch)
        if cut not in model.factors:  # as in a dense fit, each process gets its own cores
            core = core.narrow(cut, own.start, own.stop - own.start).contiguous()
        factors = [model.factors[axis] for axis in self.axes]
        residual = data.squared_error(*model)
        return tucker_result(request, data, data.unscaled(core), factors, residual, report)


def fit_completion(
    request: Request,
    data: Observed,
    ranks: Sequence[int],
    start: Factors | None,
    free: Sequence[int],
    hooi: bool,
    max_error: float | None,
    holdout: float | None,
) -> TuckerFit:
    if len(request.groups) < len(request.modes):
        raise InputError("tied", "cannot be used with missing entries", "leave it out")
    if not data.count.all():
        raise InputError("mask", "leaves no entry observed", "it is True at known entries")
    _warn_of_empty_slices(request, data)
    fitter = _Fitter(request, free, hooi)
    if max_error is not None:
        return _fit_within(fitter, data, max_error, holdout)

    wanted = dict(zip(fitter.axes, ranks, strict=True))
    unknowns = free_parameters(data.shape, wanted)
    unknowns -= sum(
        r * (data.shape[a] - r) for i, (a, r) in enumerate(wanted.items()) if i not in free
    )
    if unknowns > data.count.min():
        warn(
            f"rank {tuple(ranks)} has {unknowns} free parameters, but only {data.count.min()} "
            "entries are known, so they do not determine the missing ones; lower the rank, or "
            "have it chosen for a target error"
        )
    if holdout is None:
        return fitter.result(data, *fitter.fit(data, wanted, start))
    kept, out = _split(request, data, holdout)
    quiet = replace(request, options=replace(request.options, callback=None, progress=False))
    model = replace(fitter, request=quiet).fit(kept, wanted, start)[0]
    fit = fitter.result(data, *_best_start_only(fitter).fit(data, wanted, model))
    fit.held_out_error = float(out.relative(out.squared_error(*model)))
    return fit


def _best_start_only(fitter: _Fitter) -> _Fitter:
    options = replace(fitter.request.options, starts=None)
    return replace(fitter, request=replace(fitter.request, options=options))


def _split(request: Request, data: Observed, share: float) -> tuple[Observed, Observed]:
    seed = request.team.gather(int(torch.randint(2**62, (), generator=request.options.generator())))
    for attempt in range(20):  # of a handful of entries, a draw may hold out none or all
        kept, out = data.split(share, seed[0] + attempt)
        if kept.count.all() and out.count.all():
            return kept, out
    raise InputError(
        "mask",
        f"leaves too few entries ({data.count.min()}) to hold out a share of {share:.2g}",
        "give a rank, and no holdout",
    )


def _fit_within(fitter: _Fitter, data: Observed, target: float, share: float | None) -> TuckerFit:
    request = fitter.request
    kept, out = _split(request, data, share or min(_HELD_SHARE, _HELD_COUNT / data.count.min()))

    def trial(ranks: Ranks, given: Model | None) -> Trial:
        model, _ = trial_of(
            request,
            lambda brief: replace(fitter, request=brief).fit(kept, ranks, given, target / 100),
        )
        fitted, held = (data.team.agree(part.squared_error(*model)) for part in (kept, out))
        return Trial(model, data.errors(fitted + held).max(), out.errors(held).max())

    def affords(ranks: Ranks) -> bool:
        return free_parameters(data.shape, ranks) <= 0.9 * kept.count.min()

    slack = 1 + 1 / math.sqrt(out.count.min())
    try:
        best = RankSearch(trial, data.shape, fitter.axes, affords, slack).run(target)
    except Interrupted as stop:
        return fitter.result(data, stop.model, stop.report)
    fit = fitter.result(data, *fitter.fit(data, best.ranks, best.model))
    fit.held_out_error = float(out.relative(out.squared_error(*best.model)))
    if fit.worst_error > target or best.expected > target * slack:
        warn(
            f"an error of {target:.3g} could be reached only by overfitting the known entries. "
            f"Rank {fit.rank} predicts best: its error is {fit.worst_error:.3g} on them, and "
            f"{best.expected:.3g} on entries that were held out; raise the target to that"
        )
    return fit


def _warn_of_empty_slices(request: Request, data: Observed) -> None:
    found = []
    for axis in range(1, len(data.shape)):
        items, indices = np.nonzero((data.counts(axis)[..., 0] == 0).numpy(force=True))
        if not len(indices):
            continue
        mode = axis - 1 + len(request.batch)
        name = request.coordinates.names[mode] if request.coordinates else ""
        places = [
            f"{index} of item {item}" if request.batch else str(index)
            for item, index in zip(items[:8], indices[:8], strict=True)
        ]
        more = f" and {len(indices) - 8} more" if len(indices) > 8 else ""
        found.append(
            f"slice{'s' * (len(indices) > 1)} {', '.join(places)}{more} of mode {mode}"
            + f" ({name})" * bool(name)
        )
    if found:
        warn(
            f"no entry is observed in {', nor in '.join(found)}, so nothing determines the fit "
            "there; do not use its values, or drop those slices"
        )
