"""Maximisation over products of Stiefel manifolds, and the tensor problems built on it."""

from ._diagnose import Diagnosis, Verdict, diagnose
from ._diagonalize import joint_diagonalize, orthogonal_cp, rank_one
from ._maximize import maximize
from ._report import ConvergenceWarning, Report, StopReason, Sweep
from ._results import CPFit, Solution, TuckerFit
from ._tucker import joint_tucker, tucker

__all__ = [
    "CPFit",
    "ConvergenceWarning",
    "Diagnosis",
    "Report",
    "Solution",
    "StopReason",
    "Sweep",
    "TuckerFit",
    "Verdict",
    "diagnose",
    "joint_diagonalize",
    "joint_tucker",
    "maximize",
    "orthogonal_cp",
    "rank_one",
    "tucker",
]
