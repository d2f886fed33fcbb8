"""Checks ranks, and turns a share of the parameters into ranks."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from ._options import is_integer


def check_rank(rank: Any, mode: int, shape: Sequence[int]) -> int:
    if not is_integer(rank) or rank < 1:
        raise ValueError(f"rank for mode {mode} must be a whole number of at least 1, got {rank!r}")
    if rank > shape[mode]:
        raise ValueError(
            f"rank {rank} for mode {mode} exceeds its size {shape[mode]} "
            f"(tensor shape {tuple(shape)}); use at most {shape[mode]}"
        )
    return int(rank)


def _from_share(share: float, shape: Sequence[int], modes: Sequence[int]) -> list[int]:
    """Ranks in proportion to the sizes, such that core and factors hold that share of entries."""
    if not 0 < share <= 1:
        raise ValueError(
            f"a fractional rank is a share of the parameters and must lie in (0, 1], got {share}; "
            "for a number of columns pass an int"
        )
    entries, in_factors = math.prod(shape), sum(shape[mode] ** 2 for mode in modes)
    low, high = 0.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        fits = entries * middle ** len(modes) + in_factors * middle <= share * entries
        low, high = (middle, high) if fits else (low, middle)
    return [max(1, round(shape[mode] * low)) for mode in modes]


def tucker_ranks(rank: Any, shape: Sequence[int], modes: Sequence[int], skipped: int) -> list[int]:
    """One rank for each of ``modes``. The first ``skipped`` axes of ``shape`` are a batch."""
    if hasattr(rank, "tolist"):
        rank = rank.tolist()
    if is_integer(rank):
        rank = [rank] * len(modes)
    elif isinstance(rank, Real) and not isinstance(rank, bool):
        return _from_share(float(rank), shape[skipped:], [mode - skipped for mode in modes])
    elif isinstance(rank, str) or not isinstance(rank, Sequence):
        raise TypeError(f"rank must be an int, one int for each mode, or a fraction, got {rank!r}")
    if len(rank) != len(modes):
        raise ValueError(
            f"rank {tuple(rank)} has {len(rank)} entries but there are {len(modes)} modes to "
            f"compress (tensor shape {tuple(shape)}); give one for each, or a single int"
        )
    return [check_rank(value, mode, shape) for value, mode in zip(rank, modes, strict=True)]
