"""Leaves a saddle or a minimum: sweeps from a random point nearby either return or rise higher."""

import numpy as np

from ._problem import Factors, Problem
from ._state import State, choose, init, nearby, step
from ._stopping import leaders

_DISTANCE = 0.1
# Sweeps that win back all but this share of what the nudge lost have returned.
_RETURNED = 1e-6


def escape(problem: Problem, state: State) -> Factors | None:
    """The factors with each best start moved to a higher point, or None if none is found."""
    objective, tolerances, now = problem.objective, state.tolerances, state.now
    if not _in_doubt(problem, state):
        return None
    best = leaders(problem, now, tolerances)
    if (now.loss <= objective.least_loss(len(now.loss)))[best].all():
        return None
    loss, rounding = now.loss[best], tolerances.rounding(now)[best]
    small = tolerances.tol * np.abs(loss)
    probe = init(problem, nearby(problem, [x[best] for x in state.factors], _DISTANCE))
    for _ in range(max(20, state.sweeps)):
        previous, probe = probe.now.gain, step(problem, probe)
        gain, shortfall = probe.now.gain, probe.now.loss - loss
        if probe.sweeps == 1:
            margin = rounding + _RETURNED * np.abs(shortfall + gain)
        higher = shortfall < -(margin + small)
        slowing = (gain <= np.minimum(previous, small + rounding)) & (probe.sweeps > 2)
        if (higher | (np.abs(shortfall) <= margin) | slowing).all():
            break
    if not higher.any():
        return None
    starts = len(now.loss) // len(best)
    moved = np.isin(np.arange(len(now.loss)), best[higher])
    return choose(moved, [x.repeat_interleave(starts, 0) for x in probe.factors], state.factors)


def _in_doubt(problem: Problem, state: State) -> bool:
    """A run that stops on progress takes few sweeps, so it is probed only for a reason.

    Those are a start that was stationary already, and one that the user wrote down. Either may
    lie on a set that sweeps never leave.
    """
    now, given = state.now, problem.options.init
    if state.tolerances.gtol > 0 or not (given is None or isinstance(given, str)):
        return state.tolerances.gtol > 0 or not hasattr(given, "report")
    return state.sweeps == 1 and bool((now.gradient <= 80 * state.tolerances.eps * now.scale).any())
