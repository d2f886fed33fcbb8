"""Starts that the user gives, and random ones."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...linalg import factor as polar_factor
from ...linalg import gaussian
from .._checks import InputError, warn
from ..data import as_floating
from ..engine import Factors, Options


def with_random_starts(
    first: Factors, count: int, generator: torch.Generator, fixed: Sequence[int] = ()
) -> Factors:
    """``count`` starts for each item: the given one, then uniformly random ones."""

    def extended(x: Tensor) -> Tensor:
        others = polar_factor(gaussian((len(x), count - 1, *x.shape[1:]), x, generator))
        return torch.cat([x.unsqueeze(1), others], 1).flatten(0, 1)

    if count == 1:
        return first
    return [
        x.repeat_interleave(count, 0) if i in fixed else extended(x) for i, x in enumerate(first)
    ]


def given_factors(init: Any, name: str = "init") -> list[Tensor]:
    """The matrices of an earlier result, of a pair (core, factors), of a list, or a lone one."""
    listed = getattr(init, "factors", init)
    if isinstance(listed, str):
        raise InputError(name, f"cannot be {listed!r}", "give 'svd', 'random', matrices or a fit")
    if not isinstance(listed, list | tuple):
        listed = [listed]
    if len(listed) == 2 and isinstance(last := listed[1], list | tuple):
        listed = last if all(getattr(x, "ndim", 0) > 1 for x in last) else listed
    if not listed:
        raise InputError(name, "is empty", "pass at least one matrix")
    return [as_floating(matrix, f"{name}[{index}]") for index, matrix in enumerate(listed)]


def orthonormal(factors: Factors, name: str = "init") -> list[Tensor]:
    """The nearest orthonormal matrices, with one batch axis."""
    for index, factor in enumerate(factors):
        if not factor.isfinite().all():
            raise InputError(f"{name}[{index}]", "has entries that are not finite", "replace them")
    return [polar_factor(factor.reshape(-1, *factor.shape[-2:])) for factor in factors]


def checked_start(
    options: Options,
    shapes: list[tuple[int, ...]],
    like: Tensor,
    leaders: tuple[Sequence[int], int],
    fixed: Sequence[int],
) -> list[Tensor]:
    """The user's ``init`` for factors of these shapes, with the dtype and device of ``like``.

    ``leaders`` says which to take if there is one for every mode, and how many modes there are.
    """
    if isinstance(options.init, str) and options.init == "random":
        generator = options.generator()
        return orthonormal([gaussian(shape, like, generator) for shape in shapes])
    factors = given_factors(options.init)
    factors = [factors[i] for i in leaders[0]] if len(factors) == leaders[1] else factors
    if (found := [tuple(factor.shape) for factor in factors]) != shapes:
        raise ValueError(f"init must hold matrices of shapes {shapes}, got {found}")
    if not like.is_complex() and any(factor.is_complex() for factor in factors):
        raise TypeError("init is complex but the tensor is real; cast the tensor to complex")
    start = orthonormal([factor.to(like) for factor in factors])
    for index in fixed:
        change = float((start[index].view(shapes[index]) - factors[index].to(like)).abs().max())
        if change > max(torch.finfo(x.dtype).eps for x in (like, factors[index])) ** 0.5:
            warn(
                f"the fixed factor init[{index}] is not orthonormal, so the fit holds an "
                f"orthonormal basis of its span instead (entries differ by up to {change:.2g})"
            )
    return start
