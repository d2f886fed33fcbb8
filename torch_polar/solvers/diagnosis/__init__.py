"""Says whether a point is a maximum, a saddle or neither."""

from ._diagnose import Diagnoser, Diagnosis, Verdict, checked_point, diagnose

__all__ = ["Diagnoser", "Diagnosis", "Verdict", "checked_point", "diagnose"]
