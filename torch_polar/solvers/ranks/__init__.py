"""Checks the ranks that are given, and chooses them for a target error."""

from ._given import check_max_error, check_rank, tucker_ranks
from ._search import RankSearch, Trial

__all__ = ["RankSearch", "Trial", "check_max_error", "check_rank", "tucker_ranks"]
