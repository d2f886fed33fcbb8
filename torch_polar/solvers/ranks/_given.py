"""Checks ranks, or chooses them from a share of the parameters."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch

from .._checks import InputError, is_integer, is_size
from .._request import Request
from ..data import as_modes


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


def tucker_ranks(rank: Any, request: Request) -> list[int]:
    """One rank for each of the request's factors."""
    shape, modes, dims = request.source.shape, request.modes, len(request.batch)
    if hasattr(rank, "tolist"):
        rank = rank.tolist()
    if isinstance(rank, Mapping):
        named = as_modes(list(rank), len(shape), "rank's keys", request.coordinates)
        rank = [x for _, x in sorted(zip(map(modes.index, named), rank.values(), strict=True))]
    if is_integer(rank):
        rank = [rank] * len(modes)
    elif isinstance(rank, Real) and not isinstance(rank, bool):
        rank = _from_share(float(rank), shape[dims:], [mode - dims for mode in modes])
    elif isinstance(rank, str) or not isinstance(rank, Sequence):
        raise TypeError(f"rank must be an int, one int for each mode, or a fraction, got {rank!r}")
    if len(rank) != len(modes):
        raise ValueError(
            f"rank {tuple(rank)} has {len(rank)} entries but there are {len(modes)} modes to "
            f"compress (tensor shape {tuple(shape)}); give one for each, or a single int"
        )
    ranks = {mode: check_rank(x, mode, shape) for x, mode in zip(rank, modes, strict=True)}
    if any(ranks[mode] != ranks[tie[0]] for tie in request.groups for mode in tie):
        raise InputError("rank", f"is {tuple(rank)}", "give tied modes one rank")
    return [ranks[tie[0]] for tie in request.groups]


def check_max_error(max_error: float, dtype: torch.dtype, rank: Any, init: Any) -> None:
    if rank is not None or init is not None:
        raise InputError("max_error", "chooses the ranks and the start", "leave out rank and init")
    least = 32 * torch.finfo(dtype).eps
    if not is_size(max_error) or not least <= max_error < 1:
        raise InputError(
            "max_error",
            f"is a relative error and must lie in [{least:.1e}, 1) for {dtype}, got {max_error!r}",
            "for 5% use 0.05",
        )
