"""When the sweeps end. Every measure is taken at the current point."""

from typing import NamedTuple

import numpy as np

from ._problem import Problem
from ._report import StopReason

# Sweeps without a smaller gradient or a visible gain, after which rounding has the last word.
_PATIENCE = 50


class Measures(NamedTuple):
    """What the last sweep found."""

    value: np.ndarray
    loss: np.ndarray
    gain: np.ndarray
    scale: np.ndarray  # the Euclidean gradient's norm, or the curvature where that vanishes
    gradient: np.ndarray  # the Riemannian gradient's norm
    step: np.ndarray


class Tolerances(NamedTuple):
    tol: float
    gtol: float
    eps: float
    loose: float  # no point with a larger relative gradient passes for stationary up to rounding

    @classmethod
    def of(cls, problem: Problem, eps: float) -> "Tolerances":
        tol, gtol, default = problem.options.tol, problem.options.gtol, max(1e-11, 80 * eps)
        if tol is None:
            tol = problem.objective.default_tol if gtol is None else 0.0
        if gtol is None:
            gtol = 0.0 if problem.objective.default_tol > 0 and tol > 0 else default
        return cls(tol, gtol, eps, default**0.5)

    def rounding(self, now: Measures) -> np.ndarray:
        """How far rounding alone can move the objective."""
        return 16 * self.eps * (np.abs(now.value) + now.scale)

    def needs_curvature(self, now: Measures) -> bool:
        """Whether a start has come to rest although its gradient is not small beside ∇f.

        Either ∇f itself vanishes there, or the shift is too large. The curvature tells which.
        """
        resting = now.step <= max(self.gtol, self.loose**2)
        return self.gtol > 0 and bool((resting & (now.gradient > self.loose * now.scale)).any())


def leaders(problem: Problem, now: Measures, tolerances: Tolerances) -> np.ndarray:
    """The place in the batch of each item's best start: among equals, the nearest to stationary."""
    best, items = np.arange(len(now.loss)), problem.objective.items
    if len(best) == items:
        return best
    leading = _behind(now, items) <= tolerances.rounding(now) * (tolerances.tol == 0)
    gradients = np.where(leading, now.gradient, np.inf).reshape(items, -1)
    return best[:: gradients.shape[1]] + gradients.argmin(1)


def _behind(now: Measures, items: int) -> np.ndarray:
    loss = now.loss.reshape(items, -1)
    return (loss - loss.min(1, keepdims=True)).ravel()


def terminate(
    problem: Problem, now: Measures, idle: np.ndarray | int, tolerances: Tolerances
) -> StopReason | None:
    """Why to stop, if at all."""
    (tol, gtol, _, loose), objective = tolerances, problem.objective
    if tol == gtol == 0:
        return None
    stationary = now.gradient <= gtol * now.scale if gtol else np.zeros(len(now.loss), bool)
    done = stationary | (idle >= _PATIENCE)
    if tol == 0 and not done.any():
        return None
    sound = stationary | (now.gradient <= loose * now.scale)
    optimal = now.loss <= objective.least_loss(len(done))
    if tol > 0:
        # A short step also gains little, so the gradient must promise little too.
        small = tol * np.abs(now.loss)
        flat = sound | (now.gradient <= np.sqrt(8 * small) * np.sqrt(now.scale))
        flat = flat & (now.gain <= small) | optimal
        done, sound = done | flat, sound | flat

    best = leaders(problem, now, tolerances)
    if not done[best].all():
        return None
    if len(best) < len(done) and not optimal[best].all():
        # The other starts need only have come far enough to be compared.
        hopeless = _behind(now, objective.items) > 100 * np.abs(now.gain)
        if not (done | hopeless | (now.gradient <= 1e-4 * now.scale)).all():
            return None
    if not sound[best].all():
        return StopReason.STALLED
    return StopReason.STATIONARY if stationary[best].all() else StopReason.NO_PROGRESS
