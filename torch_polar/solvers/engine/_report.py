"""What a run tells about itself."""

import enum
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A solver ran out of sweeps, stalled, or could not meet ``max_error``.

    The result is still returned, and the message says what to change.
    """


class StopReason(str, enum.Enum):
    """Why a solver stopped. Only the first two reasons count as converged.

    A result has it as ``report.reason``. See docs/solvers.md#what-converged-means.
    """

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
    """What a ``callback`` gets after each sweep. With several starts, it shows the best so far.

    Attributes:
        number: How many sweeps are done, counting from 1.
        objective: The objective after this sweep.
        gradient_norm: The norm of the Riemannian gradient.
        step: How far this sweep moved the matrices.
        factors: The current matrices, before the ordering and signs of the final result.

    Example:
        >>> import torch, torch_polar as tp
        >>> fit = tp.tucker(torch.randn(9, 9, 9), 3, tol=0, callback=lambda now: now.number == 2)
        >>> fit.report
        Report(reason=CALLBACK, sweeps=2)
    """

    number: int
    objective: float
    gradient_norm: float
    step: float
    factors: list[Tensor]


@dataclass(frozen=True)
class Report:
    """How a solver's run went. Every result has one, and its lists have an entry for each sweep.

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
        """Whether the run met a tolerance, or came as close to a solution as rounding allows."""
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
