"""When the sweeps end."""

from typing import NamedTuple

import numpy as np

from ._objectives import Objective
from ._options import Options
from ._report import StopReason


class Standing(NamedTuple):
    """Where each item of the batch stands after a sweep."""

    value: np.ndarray
    loss: np.ndarray
    riemannian: np.ndarray  # gradient norms
    euclidean: np.ndarray
    step: np.ndarray


class Stopping:
    # Sweeps without a smaller gradient or a visible gain, after which rounding has the last word.
    patience = 50

    def __init__(self, objective: Objective, options: Options, eps: float) -> None:
        tol, gtol = options.tol, options.gtol
        self.tol = tol if tol is not None else objective.default_tol if gtol is None else 0.0
        on_progress = objective.default_tol > 0 and self.tol > 0
        self.gtol = gtol if gtol is not None else 0.0 if on_progress else max(1e-11, 80 * eps)
        self.independent, self.eps = objective.independent, eps
        self.scale: np.ndarray | float = 0.0
        self.least: np.ndarray | float = np.inf
        self.idle: np.ndarray | int = 0

    def rounding(self, now: Standing) -> np.ndarray:
        """How far rounding alone can move the objective."""
        return 16 * self.eps * (np.abs(now.value) + now.euclidean)

    def check(
        self, now: Standing, gain: np.ndarray, counts: np.ndarray
    ) -> tuple[StopReason | None, int]:
        """Why to stop, if at all, and the best start. A discarded sweep never ``counts``."""
        # The largest gradient yet, because ∇f itself may vanish at the maximum.
        self.scale = np.maximum(self.scale, now.euclidean)
        rounding = self.rounding(now)
        active = (now.riemannian < self.least) | (np.abs(gain) > rounding)
        self.idle = np.where(active, 0, self.idle + 1)
        self.least = np.where(active, now.riemannian, self.least)

        stationary = counts & (now.riemannian <= self.gtol * self.scale) & (self.gtol > 0)
        done = stationary | ((self.idle >= self.patience) & (self.gtol > 0))
        if self.tol > 0:
            done |= counts & ((gain <= self.tol * np.abs(now.loss)) | (now.loss == 0))

        if self.independent:
            best, finished, all_stationary = 0, done.all(), stationary.all()
        else:
            leading = now.loss <= now.loss.min() + rounding * (self.tol == 0)
            best = int(np.argmax(leading * (1 + done)))
            # The other starts need only have come to rest far enough to be compared.
            resting = done | (now.riemannian <= max(self.gtol, 1e-4) * self.scale)
            finished, all_stationary = done[best] and resting.all(), stationary[best]
        if not finished:
            return None, best
        return StopReason.STATIONARY if all_stationary else StopReason.NO_PROGRESS, best
