"""The one loop behind every solver, and what it asks of a problem."""

from ._loop import solve, warn_if_unconverged
from ._options import Options, Shared
from ._problem import Block, Factors, Objective, Problem, Start, presented
from ._report import ConvergenceWarning, Report, StopReason, Sweep
from ._state import State
from ._stopping import Measures

__all__ = [
    "Block",
    "ConvergenceWarning",
    "Factors",
    "Measures",
    "Objective",
    "Options",
    "Problem",
    "Report",
    "Shared",
    "Start",
    "State",
    "StopReason",
    "Sweep",
    "presented",
    "solve",
    "warn_if_unconverged",
]
