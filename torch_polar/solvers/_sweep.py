"""The one loop behind every solver."""

import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg._tangent import to_host
from ._extrapolation import Extrapolation
from ._objectives import Objective
from ._options import Options
from ._progress import progress_bar
from ._report import ConvergenceWarning, Report, StopReason, Sweep
from ._shifts import AdaptiveShift, FixedShift
from ._starts import nudged
from ._stopping import Standing, Stopping


def sweep(
    objective: Objective, shift: FixedShift | AdaptiveShift, start: list[Tensor], first: bool
) -> tuple[list[Tensor], Standing, np.ndarray | None]:
    """Move every block once, in turn. The ``first`` sweep also gives the loss at its start."""
    factors, moves, initial_loss = list(start), [], None
    for index, block in objective.blocks(factors):
        if first and initial_loss is None:
            initial_loss = objective.loss(to_host(block.value(factors[index])), None)
        factors[index], move = shift.move(index, block, factors[index])
        moves.append(move[:3])
    value = to_host(block.value(factors[index])).copy()
    loss = objective.loss(value, factors)
    euclidean, riemannian, step = np.sqrt(np.sum(moves, 0))
    figures = objective.team.agree(np.stack([value, loss, riemannian, euclidean, step]))
    if not np.isfinite(figures).all():
        raise ValueError(
            "the objective or its gradient is not finite; it must be smooth wherever the "
            "columns are orthonormal (a square root or logarithm at zero is the usual cause)"
        )
    if initial_loss is not None:
        initial_loss = objective.team.agree(initial_loss)
    return factors, Standing(*figures), initial_loss


def _choose(mask: np.ndarray, chosen: list[Tensor], others: list[Tensor]) -> list[Tensor]:
    where = torch.as_tensor(mask, device=others[0].device).view(-1, 1, 1)
    return [torch.where(where, *pair) for pair in zip(chosen, others, strict=True)]


def _leave_flat_start(
    objective: Objective, factors: list[Tensor], now: Standing, options: Options
) -> list[Tensor] | None:
    """Where ∇f = 0, as at f = 0, no step leads anywhere. Try a random point nearby."""
    if not (flat := now.euclidean == 0).any():
        return None
    nearby = [objective.team.first(x) for x in nudged(factors, 0.1, options.generator())]
    nearby = [factors[i] if i in objective.fixed else x for i, x in enumerate(nearby)]
    better = flat & (objective.team.agree(to_host(objective.value(*nearby))) > now.value)
    return _choose(better, nearby, factors) if better.any() else None


def unbatched(factors: list[Tensor]) -> list[Tensor]:
    return [factor[0] for factor in factors]


def solve(
    objective: Objective,
    start: list[Tensor],
    options: Options,
    present: Callable[[list[Tensor]], list[Tensor]] = unbatched,
) -> tuple[list[Tensor], Report]:
    """Sweep until a reason to stop. Returns the best start, or all independent problems.

    ``present`` turns factors into what the user's callback should see.
    """
    auto = options.shift == "auto"
    shift = AdaptiveShift(objective) if auto else FixedShift(objective, float(options.shift))
    extrapolation = Extrapolation(len(start[0])) if auto and objective.extrapolates else None
    stopping = Stopping(objective, options, max(torch.finfo(x.dtype).eps for x in start))
    history: list[Standing] = []
    factors = begin = start

    def figures(standing: Any, best: int) -> tuple[Any, Any, Any]:
        """Objective, gradient norm and step in the user's units. The batch is the last axis."""
        part = slice(None) if objective.independent else slice(best, best + 1)
        value, _, gradient, _, step = (np.asarray(x)[..., part] for x in standing)
        gradient, step = (np.sqrt(np.square(x).sum(-1)) for x in (gradient, step))
        with np.errstate(over="ignore"):
            scaled = value.sum(-1) * objective.unit, gradient * objective.unit
        return scaled[0].tolist(), scaled[1].tolist(), step.tolist()

    def leader(best: int) -> list[Tensor]:
        alone = objective.independent or len(factors[0]) == 1
        return factors if alone else [x[best : best + 1] for x in factors]

    with ExitStack() as stack:
        shown = options.progress and objective.team.rank == 0
        watchers = [stack.enter_context(progress_bar()) if shown else None, options.callback]
        for number in range(1, options.max_iter + 1):
            end, now, previous = sweep(objective, shift, begin, not history)
            counts = np.ones(len(now.loss), dtype=bool)
            if history:
                previous = history[-1].loss
            assert previous is not None
            if extrapolation is not None and history and begin is not factors:
                counts = now.loss <= previous + stopping.rounding(now)
                if not counts.all():  # a bad guess: f must not fall, so discard its sweep
                    end = _choose(counts, end, factors)
                    now = Standing(*np.where(counts, now, history[-1]))
                    extrapolation.forget(~counts)
            factors = end
            history.append(now)
            reason, best = stopping.check(now, previous - now.loss, counts)

            if number == 1 and (nearby := _leave_flat_start(objective, end, now, options)):
                reason, begin = None, nearby
            elif reason is None:
                begin = end if extrapolation is None else extrapolation.guess(begin, end, now.step)

            with objective.team.together():
                stop = False
                for watch in filter(None, watchers):
                    seen = [x.clone() for x in present(leader(best))]
                    answer = watch(Sweep(number, *figures(now, best), seen))
                    stop = isinstance(answer, bool | np.bool_ | Tensor) and bool(answer)
            if any(objective.team.gather(stop)) and reason is None:
                reason = StopReason.CALLBACK
            if reason is not None:
                break

    if reason is None:
        reason = StopReason.MAX_SWEEPS
        _warn_unconverged(options, auto)
    return leader(best), Report(reason, *figures(np.stack(history, 1), best))


def _warn_unconverged(options: Options, auto: bool) -> None:
    remedy = (
        "raise max_iter, or loosen tol or gtol" if auto else "raise max_iter or use shift='auto'"
    )
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("torch_polar", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(
        f"not converged after {options.max_iter} sweeps; {remedy}", ConvergenceWarning, level
    )
