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


def terminate(
    problem: Problem, now: Measures, idle: np.ndarray | int, tolerances: Tolerances
) -> tuple[StopReason | None, np.ndarray]:
    """Why to stop, if at all, and the place in the batch of each item's best start."""
    tol, gtol, _, loose = tolerances
    stationary = (now.gradient <= gtol * now.scale) & (gtol > 0)
    done = stationary | (idle >= _PATIENCE) & (gtol > 0 or tol > 0)
    sound = stationary | (now.gradient <= loose * now.scale)
    if tol > 0:
        # A short step also gains little, so the gradient must promise little too.
        small = tol * np.abs(now.loss)
        flat = sound | (now.gradient <= np.sqrt(8 * small) * np.sqrt(now.scale))
        flat &= now.gain <= small
        flat |= now.loss <= problem.objective.least_loss(len(flat))
        done, sound = done | flat, sound | flat

    items, best = problem.objective.items, np.arange(len(done))
    if len(done) > items:
        loss = now.loss.reshape(items, -1)
        behind = (loss - loss.min(1, keepdims=True)).ravel()
        leading = behind <= tolerances.rounding(now) * (tol == 0)
        best = best[:: loss.shape[1]] + (leading * (1 + done)).reshape(loss.shape).argmax(1)
        # The other starts need only have come far enough to be compared.
        settled = done | (now.gradient <= 1e-4 * now.scale) | (behind > 100 * np.abs(now.gain))
        optimal = now.loss <= problem.objective.least_loss(len(done))
        done = done & (settled.all() | optimal)
    if not done[best].all():
        return None, best
    if not sound[best].all():
        return StopReason.STALLED, best
    return StopReason.STATIONARY if stationary[best].all() else StopReason.NO_PROGRESS, best
