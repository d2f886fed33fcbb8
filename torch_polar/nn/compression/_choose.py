"""Choosing among plans by trying them: each is fitted, and measured on the held-out samples.

The estimates behind a plan are of first order, and take the layers as independent. They rank the
options of one layer well, and now and then misjudge a whole part of a model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from ._catalogue import Catalogue
from ._comparison import compare_outputs
from ._fit import Fitted, fit_plan
from ._measure import Measurements
from ._plan import CompressionPlan
from .calibration import Calibration, Tape, Workspace
from .forms import runs_as_planned

_CHEAP_WORK = 2e10  # multiply-adds, which take a CPU a fraction of a second
_TRIAL_STRIDE = 16  # a costlier calibration has its plans tried on every so many batches
_TRIAL_SAMPLES = 16  # but on no fewer samples than about this
# A plan that is so many times worse than the first is far worse, by estimate or by trial.
_FAR_WORSE = 1.3
# Of the first plan's loss: about the noise of a trial on all the batches, and of one on some.
_CLEAR_WIN, _CLEAR_PARTIAL_WIN = 0.95, 0.85


def choose_and_fit(
    catalogue: Catalogue,
    plans: Sequence[CompressionPlan],
    measurements: Measurements,
    workspace: Workspace,
) -> tuple[CompressionPlan, Fitted]:
    """The best of the plans, with its layers. The first is that of the least estimated error."""
    runs = catalogue.calibration
    if runs is None:
        return plans[0], fit_plan(catalogue, plans[0], measurements, [], workspace)
    work = sum(tape.multiply_adds for tape in runs.tapes)
    stride = min(int(work / _CHEAP_WORK), runs.samples // _TRIAL_SAMPLES, _TRIAL_STRIDE)
    tapes = runs.tapes[:: max(stride, 1)]
    if _is_costly(runs):
        plans = [x for x in plans if x.safeguard or x.estimate <= _FAR_WORSE * plans[0].estimate]
    plans = _runnable(plans, runs)
    best, fitted = plans[0], None
    if len(plans) > 1 and runs.held_out:
        best, fitted = _best_in_trials(catalogue, plans, measurements, tapes, workspace)
    if fitted is None:
        fitted = fit_plan(catalogue, best, measurements, runs.tapes, workspace)
    return best, fitted


def _is_costly(runs: Calibration) -> bool:
    return sum(tape.multiply_adds for tape in runs.tapes) > _CHEAP_WORK


def _runnable(plans: Sequence[CompressionPlan], runs: Calibration) -> list[CompressionPlan]:
    found = [plan for plan in plans if not plan.cuts or runs_as_planned(plan.cuts, runs)]
    if not found:
        raise ValueError(
            "the model's code does not run at the widths that were chosen for it; "
            'pass forms="tucker", which keeps the shape of every layer'
        )
    if found[0] is not plans[0]:
        note = "The model's code does not run at the widths that were estimated to be best."
        return [replace(plan, notes=(*plan.notes, note)) for plan in found]
    return found


def _best_in_trials(
    catalogue: Catalogue,
    plans: Sequence[CompressionPlan],
    measurements: Measurements,
    tapes: Sequence[Tape],
    workspace: Workspace,
) -> tuple[CompressionPlan, Fitted | None]:
    """The winner, and its layers if the trial had all the batches."""
    runs = catalogue.calibration
    assert runs is not None
    losses: list[float] = []
    best, kept, bar = 0, None, math.inf
    whole = len(tapes) == len(runs.tapes)
    margin = _CLEAR_WIN if whole else _CLEAR_PARTIAL_WIN
    for index, plan in enumerate(plans):
        if _is_costly(runs) and not plan.safeguard and _settled(plans, losses, best):
            break
        task = f"Trying plan {index + 1} of {len(plans)}"
        fitted = fit_plan(catalogue, plan, measurements, tapes, workspace, task)
        losses.append(_held_out_loss(fitted, runs))
        if not index or losses[index] < bar:
            best, bar = index, losses[index] * (1 if index else margin)
            kept = fitted if whole else None
        del fitted
    if not best:
        return plans[0], kept
    note = (
        f"Of {len(losses)} plans that were tried, {plans[best].name} did best on the held-out "
        f"samples, with {losses[best] / losses[0]:.0%} of the loss of {plans[0].name}."
    )
    return replace(plans[best], notes=(*plans[best].notes, note)), kept


def _settled(plans: Sequence[CompressionPlan], losses: Sequence[float], best: int) -> bool:
    """Whether the safeguards show that no further plan which rests on the estimates is worth a try.

    Either one of them won, and the estimates have failed, or all lost by far, as was estimated.
    """
    tried = [loss for plan, loss in zip(plans, losses, strict=False) if plan.safeguard]
    return bool(tried) and (plans[best].safeguard or min(tried) > _FAR_WORSE * losses[0])


def _held_out_loss(fitted: Fitted, runs: Calibration) -> float:
    pairs = ((runs.replayed(x.tape, fitted.functions), x.outputs) for x in runs.held_out)
    return compare_outputs(pairs, runs.more_outputs).loss
