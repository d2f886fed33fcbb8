"""What a run tells about itself."""

import enum
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A solver ran out of sweeps, stalled, or could not meet ``max_error``."""


class StopReason(str, enum.Enum):
    """Why the sweeps ended."""

    STATIONARY = "stationary"
    """The relative Riemannian gradient fell to ``gtol``."""
    NO_PROGRESS = "no_progress"
    """A sweep gained less than ``tol``, or rounding hides any further gain."""
    MAX_SWEEPS = "max_sweeps"
    """``max_iter`` sweeps were not enough."""
    CALLBACK = "callback"
    """The callback returned True."""
    STALLED = "stalled"
    """No step gains, though the gradient is not small: a kink, or a shift far too large."""


@dataclass(frozen=True)
class Sweep:
    """What a callback sees after a sweep: that of the best start so far, if there are several.

    Attributes:
        number: Sweeps done, from 1.
        objective: As in :class:`Report`, like ``gradient_norm`` and ``step``.
        factors: The current matrices, before the ordering and signs of the final result.
    """

    number: int
    objective: float
    gradient_norm: float
    step: float
    factors: list[Tensor]


@dataclass(frozen=True)
class Report:
    """The history of a run, with one entry for each sweep.

    Attributes:
        reason: Why it stopped.
        objective: The objective after the sweep.
        gradient_norm: The norm of the Riemannian gradient, each block's part taken just before
            that block moved.
        step: The distance that the sweep's polar steps covered.
        error: The relative error of a fit after the sweep. Empty for ``maximize``.
    """

    reason: StopReason
    objective: list[float]
    gradient_norm: list[float]
    step: list[float]
    error: list[float] = field(default_factory=list)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update({"error": [], **state})  # the first release pickled none

    @property
    def converged(self) -> bool:
        """Whether a tolerance ended the run."""
        return self.reason in (StopReason.STATIONARY, StopReason.NO_PROGRESS)

    @property
    def sweeps(self) -> int:
        """How many sweeps ran."""
        return len(self.objective)

    @property
    def rate(self) -> float | None:
        """The observed linear rate: the factor by which a late sweep shrinks the gradient.

        It is fitted to the second half of the descent. None if the run was too short to show one.
        """
        norms = np.array([norm for norm in self.gradient_norm if norm > 0])
        if len(norms) < 3:
            return None
        # Sweeps spent at the level of rounding say nothing about the rate.
        end = max(3, int(np.argmax(norms <= 4 * norms.min())) + 1)
        logs = np.log(norms[(end - 1) // 2 : end])
        return float(np.exp(np.polyfit(np.arange(len(logs)), logs, 1)[0]))

    def __repr__(self) -> str:
        return f"Report(reason={self.reason.name}, sweeps={self.sweeps})"
