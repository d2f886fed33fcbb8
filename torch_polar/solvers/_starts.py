"""Where the sweeps begin."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._inputs import as_floating
from ._objectives import polar_factor


def gaussian(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    # Single precision draws are several times faster, and the same for both precisions.
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(tuple(shape), dtype=dtype, device="cpu", generator=generator).to(like)


def nudged(factors: list[Tensor], size: float, generator: torch.Generator) -> list[Tensor]:
    """Each column turned by about ``size`` in a random direction."""
    return [
        polar_factor(x + gaussian(x.shape, x, generator) * (size / x.shape[1] ** 0.5))
        for x in factors
    ]


def with_random_starts(
    first: list[Tensor], count: int, generator: torch.Generator, fixed: Sequence[int] = ()
) -> list[Tensor]:
    """A batch of ``count`` starts: the given one, then uniformly random ones."""
    if count == 1:
        return first
    return [
        x.expand(count, -1, -1)
        if index in fixed
        else torch.cat([x, polar_factor(gaussian((count - 1, *x.shape[1:]), x, generator))])
        for index, x in enumerate(first)
    ]


def given_factors(init: Any, name: str = "init") -> list[Tensor]:
    """The matrices of an earlier result, of a list, or a lone one, as they are."""
    listed = getattr(init, "factors", init)
    if isinstance(listed, str):
        raise ValueError(f"{name} must be 'random', a list of matrices or a fit, got {listed!r}")
    if not isinstance(listed, list | tuple):
        listed = [listed]
    if not listed:
        raise ValueError(f"{name} is empty; pass at least one matrix")
    return [as_floating(matrix, f"{name}[{index}]") for index, matrix in enumerate(listed)]


def orthonormal(factors: list[Tensor], name: str = "init") -> list[Tensor]:
    """The nearest orthonormal matrices, with one batch axis."""
    for index, factor in enumerate(factors):
        if not factor.isfinite().all():
            raise ValueError(f"{name}[{index}] has entries that are not finite; replace them")
    return [polar_factor(factor.reshape(-1, *factor.shape[-2:])) for factor in factors]


def checked_start(
    init: Any,
    shapes: Sequence[tuple[int, ...]],
    like: Tensor,
    generator: torch.Generator,
) -> list[Tensor]:
    """The user's ``init`` for factors of these shapes, with the dtype and device of ``like``."""
    if isinstance(init, str) and init == "random":
        return orthonormal([gaussian(shape, like, generator) for shape in shapes])
    factors = given_factors(init)
    if [tuple(factor.shape) for factor in factors] != list(shapes):
        raise ValueError(
            f"init must hold matrices of shapes {list(shapes)}, "
            f"got {[tuple(factor.shape) for factor in factors]}"
        )
    if not like.is_complex() and any(factor.is_complex() for factor in factors):
        raise TypeError("init is complex but the tensor is real; cast the tensor to complex")
    return orthonormal([factor.to(like) for factor in factors])


def eigenvectors(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of Hermitian matrices, the largest first."""
    values, vectors = torch.linalg.eigh(-gram)
    return -values, vectors
