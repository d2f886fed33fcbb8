"""A Tucker fit with missing entries: whether it is shrunk, and how its ranks are chosen."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._checks import InputError, warn
from .._pipeline import Interrupted
from ..data import Gaps, Means, Model, Ranks, free_parameters
from ..engine import Factors, StopReason
from ..objectives import AMPLE, Prior
from ..ranks import RankSearch, Trial
from ..results import TuckerFit
from ..starts import staged_start, start_from_means, swept
from ._completion import CompletionFitter
from ._doubts import overfits, overshoot, warn_of_empty_slices, warn_of_unknowns
from ._validation import USUAL_SHRINKAGE, best_shrinkage, errors, held_out_errors, make_folds


def fit_with_gaps(
    fitter: CompletionFitter, ranks: Ranks, start: Factors | None, max_error: float | None
) -> TuckerFit:
    request, data, gaps = fitter.request, fitter.data, Gaps(fitter.data)
    if len(request.groups) < len(request.modes):
        raise InputError("tied", "cannot be used with missing entries", "leave it out")
    if not data.count.all():
        raise InputError("mask", "leaves no entry observed", "it is True at known entries")
    warn_of_empty_slices(request, data)
    if max_error is not None:
        model, fit = _fit_within(fitter, gaps, max_error)
        far = overshoot(data, model)
    else:
        warn_of_unknowns(data, ranks, [request.leading_axes[index] for index in fitter.free])
        shrunk = _needs_shrinkage(gaps, ranks)
        model, fit = (_shrunk_fit if shrunk else _plain_fit)(fitter, gaps, ranks, start)
        far = overshoot(data, model)
        may_retry = fitter.regularised and fit.report.reason is not StopReason.CALLBACK
        if may_retry and not shrunk and not gaps.complete and (far or overfits(data, ranks, fit)):
            model, fit = _shrunk_fit(fitter, gaps, ranks, start)
            far = overshoot(data, model)
    if far:
        warn(f"{far}; lower the rank, or check the fit with holdout=0.1")
    return fit


def _needs_shrinkage(gaps: Gaps, ranks: Ranks) -> bool:
    """Least squares is safe where there are enough entries, and none of its parts lacks them."""
    data = gaps.data
    thin = any(data.counts(axis).min() < AMPLE * rank for axis, rank in ranks.items())
    few = data.count.min() < 2 * free_parameters(data.shape, ranks)
    return not gaps.complete and (gaps.clustered or few or (gaps.uneven and thin))


def _plain_fit(
    fitter: CompletionFitter, gaps: Gaps, ranks: Ranks, start: Any
) -> tuple[Model, TuckerFit]:
    held_out = None
    if fitter.request.holdout is not None:
        folds = make_folds(fitter.request, gaps, most=1, needed=True)
        quiet = fitter.with_options(callback=None, progress=False)
        start = quiet.on(folds[0].kept).fit(ranks, start)[0]
        held_out = held_out_errors(folds, errors(folds, [start])[1])[1]
        fitter = fitter.with_options(starts=None)
    model, report = fitter.fit(ranks, start)
    return model, fitter.result(model, report, held_out)


def _shrunk_fit(
    fitter: CompletionFitter, gaps: Gaps, ranks: Ranks, start: Any
) -> tuple[Model, TuckerFit]:
    """Begins at the sum of means, and stays as near it as held-out entries ask."""
    shrinkage, models, held_out = USUAL_SHRINKAGE, list[Model](), None
    data, asked = fitter.data, fitter.request.holdout is not None
    if folds := make_folds(fitter.request, gaps, 4, asked) if fitter.regularised or asked else []:
        shrinkage, models = best_shrinkage(fitter, folds, ranks, start)
        if not fitter.regularised:
            quiet = fitter.with_options(callback=None, progress=False, starts=None)
            models = [quiet.on(f.kept).fit(ranks, x)[0] for f, x in zip(folds, models, strict=True)]
        fitted, held = errors(folds, models)
        held_out = held_out_errors(folds, held)[1]
        unwarned = free_parameters(data.shape, ranks) <= data.count.min()
        if unwarned and held_out > 1e-3 and (fitted < 1e-6 * held).all():
            warn(
                f"rank {tuple(ranks.values())} fits the known entries exactly in many ways, which "
                f"differ in the gaps: on entries that were held out its error is {held_out:.2g}; "
                "lower the rank, or have it chosen with max_error"
            )
    del folds
    means = Means.of(data)
    fitter = fitter.on(data, Prior(means, shrinkage))
    if start is None:
        if len(models) != 1:  # a lone fold is that of a large tensor, which needs no more choice
            # From rank one a fit is less apt to spend a column on a spike in a gap.
            usual = fitter.on(data, Prior(means, USUAL_SHRINKAGE)).usual_objective(ranks)
            generator = fitter.request.options.generator(stream=2)
            models.append(start_from_means(usual, ranks, generator, first=1))
        fitter, start = _best_start(fitter, ranks, models)
    model, report = fitter.fit(ranks, start)
    # No held-out entries lie as deep in a large gap as its own do, so they may ask for too little.
    while fitter.regularised and fitter.prior and shrinkage < 16 and overshoot(data, model, 0.5):
        if (
            report.reason is StopReason.CALLBACK
            or fitter.error(model) < fitter.error(means.model) / 20
        ):
            break
        shrinkage = max(4 * shrinkage, USUAL_SHRINKAGE)
        fitter = fitter.on(data, Prior(means, shrinkage))
        model, report = fitter.with_options(starts=None).fit(ranks, model)
    return model, fitter.result(model, report, held_out if asked else None)


def _best_start(
    fitter: CompletionFitter, ranks: Ranks, models: Sequence[Model]
) -> tuple[CompletionFitter, Model]:
    """The model that fits all the entries best, and the fitter to go on with.

    Data of exactly low rank may have no use for the means, and no entries to spare for a test. So
    plain least squares is tried too, and kept if it fits far better than overfitting could.
    """
    data, shrunk, plain = fitter.data, fitter.usual_objective(ranks), fitter.on(fitter.data)
    best = min((swept(shrunk, model, tol=0.03) for model in models), key=fitter.error)
    if fitter.error(best) < 1e-4 or free_parameters(data.shape, ranks) > 0.8 * data.count.min():
        return fitter, best
    objective = plain.usual_objective(ranks)
    rival = staged_start(objective, ranks, fitter.request.options.generator(stream=2))
    rival = swept(objective, rival, tol=0.03, sweeps=40)
    if fitter.error(rival) < fitter.error(best) / 5 and not overshoot(data, rival):
        return plain, rival
    return fitter, best


class _Search(RankSearch):
    """Judges each trial on entries that it has not seen."""

    def __init__(self, fitter: CompletionFitter, gaps: Gaps, target: float) -> None:
        super().__init__(fitter.data.shape, fitter.request.leading_axes)
        self.fitter, self.rough, self.gaps = fitter, replace(fitter, enough=target / 100), gaps
        most = 4 if fitter.data.count.min() < 2e4 else 1
        self.folds = make_folds(fitter.request, gaps, most, needed=True)
        self.slack = 1 + 1 / math.sqrt(self.folds[0].out.count.min())

    def fit(self, ranks: Ranks, given: Model | None) -> Trial:
        folds, prior, others = self.folds, None, list[Model]()
        if _needs_shrinkage(self.gaps, ranks):
            # A model of the first fold has seen what the others hold out.
            given = given if len(folds) == 1 else None
            shrinkage, (given, *others) = best_shrinkage(self.fitter, folds, ranks, given)
            prior = Prior(folds[0].means, shrinkage)
        model, _ = self.rough.on(folds[0].kept, prior).fit(ranks, given, trial=True)
        fitted, held = errors(folds, [model, *others])
        each, whole = held_out_errors(folds, held)
        error = self.fitter.data.errors((fitted + held) / len(folds)).max()
        return Trial(model, error, each.max(), whole, prior and prior.shrinkage)

    def affords(self, ranks: Ranks) -> bool:
        return free_parameters(self.shape, ranks) <= 0.9 * self.folds[0].kept.count.min()


def _fit_within(fitter: CompletionFitter, gaps: Gaps, target: float) -> tuple[Model, TuckerFit]:
    data, search = fitter.data, _Search(fitter, gaps, target)
    try:
        best = search.run(target)
    except Interrupted as stop:
        return stop.result[0], fitter.result(*stop.result, held_out=None)  # type: ignore[misc]
    prior = Prior(Means.of(data), best.shrinkage) if best.shrinkage else None
    model, report = fitter.on(data, prior).fit(best.ranks, best.model)
    fit = fitter.result(model, report, best.held_out_of_all)
    if fit.worst_error > target or best.expected > target * search.slack:
        warn(
            f"an error of {target:.3g} could be reached only by overfitting the known entries. "
            f"Rank {fit.rank} predicts best: its error is {fit.worst_error:.3g} on them, and "
            f"{best.expected:.3g} on entries that were held out; raise the target to that"
        )
    return model, fit
