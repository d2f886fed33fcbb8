"""Tells what kind of point a solver found."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._hessian import Hessian, find_symmetries
from ._objectives import Objective, polar_factor
from ._objectives.autograd import checked_value
from ._options import is_size, plain_arithmetic
from ._starts import given_factors

# Up to this many real coordinates the Hessian is formed, and all its eigenvalues are given.
_DENSE = 300


class Verdict(str, enum.Enum):
    """The kind of a point."""

    MAXIMUM = "strict local maximum"
    """Up to the objective's symmetries. Sweeps that approach it converge linearly."""
    SADDLE = "saddle"
    """Stationary, and f rises in some direction. A local minimum counts as one."""
    DEGENERATE = "degenerate"
    """Stationary, and flat to second order in a direction that is no symmetry."""
    NOT_STATIONARY = "not stationary"


@dataclass(frozen=True)
class Diagnosis:
    """First and second order facts about a point.

    Attributes:
        verdict: What they add up to.
        gradient_norm: Of the Riemannian gradient.
        min_eigenvalue: Of the full Riemannian Hessian, away from the symmetries.
        max_eigenvalue: Likewise. Both are NaN if the symmetries leave no direction.
        dimension: How many real directions are left.
        symmetries: For each block ``"unitary"``, ``"phase"``, ``"global phase"`` or None.
        eigenvalues: All of them, rising, for a small problem; else None.
    """

    verdict: Verdict
    gradient_norm: float
    min_eigenvalue: float
    max_eigenvalue: float
    dimension: int
    symmetries: tuple[str | None, ...]
    eigenvalues: Tensor | None


def checked_point(objective: Any, point: Any, name: str) -> list[Tensor]:
    if not callable(objective):
        raise TypeError(f"objective must be callable, got {type(objective).__name__}")
    factors = given_factors(point, name)
    for index, factor in enumerate(factors):
        if factor.dim() != 2 or not 0 < factor.shape[1] <= factor.shape[0]:
            raise ValueError(
                f"{name}[{index}] must have shape (n, r) with n ≥ r ≥ 1, got "
                f"{tuple(factor.shape)}; transpose a wide matrix, and make a vector a column"
            )
    return factors


def _spectrum(hessian: Hessian, generator: torch.Generator, eps: float) -> tuple[Tensor, Tensor]:
    """All eigenvalues or the extreme two, rising, and the eigenvector of the last."""
    size = len(hessian.gradient)
    if size <= _DENSE:
        count = hessian.dimension
        projector = torch.stack([hessian.project(e) for e in torch.eye(size, dtype=torch.float64)])
        basis = torch.linalg.eigh(projector)[1][:, size - count :]
        values, vectors = torch.linalg.eigh(torch.stack([hessian(v) for v in basis.T]) @ basis)
        return values, basis @ vectors[:, -1]

    from scipy.sparse.linalg import LinearOperator, eigsh

    start = hessian.project(torch.randn(size, dtype=torch.float64, generator=generator))
    start /= start.norm()
    image = hessian(start)
    # Directions outside P get a value within the spectrum, so that they are never extreme. The
    # offset turns Lanczos's relative tolerance into an absolute one.
    inside, scale = float(start @ image), float(image.norm()) or 1.0

    def apply(array: np.ndarray) -> np.ndarray:
        vector = torch.tensor(array.ravel())
        outside = vector - hessian.project(vector)
        return ((hessian(vector) + inside * outside) / scale + 4 * vector).numpy()

    operator = LinearOperator((size, size), apply, dtype=np.float64)
    found, arrays = eigsh(
        operator, 2, which="BE", v0=start.numpy(), ncv=60, tol=max(1e-9, 10 * eps)
    )
    return (torch.from_numpy(found) - 4) * scale, hessian.project(torch.from_numpy(arrays[:, -1]))


def _is_flat(objective: Callable[..., Tensor], hessian: Hessian, vector: Tensor) -> bool:
    """Whether the curvature along ``vector`` comes only from not being quite at the limit.

    At a degenerate point Newton's step loses half of it or more; elsewhere next to none.
    """
    curvature = float(vector @ hessian(vector))
    step = hessian.unflatten(vector * (-float(hessian.gradient @ vector) / curvature))
    closer = [polar_factor(x + z) for x, z in zip(hessian.point, step, strict=True)]
    return float(vector @ Hessian(objective, closer, hessian.symmetries)(vector)) / curvature < 0.75


@torch.inference_mode(False)
@plain_arithmetic()
def diagnose(
    objective: Callable[..., Tensor], point: Any, *, gtol: float | None = None
) -> Diagnosis:
    """Say whether a point is a maximum, a saddle, degenerate or not stationary.

    The objective's phase or unitary symmetry is detected, and its directions are left out. Large
    problems use Lanczos iteration on Hessian-vector products, and never form the Hessian.

    Args:
        objective: As for :func:`maximize`.
        point: An orthonormal ``(n, r)`` matrix, a list of them, or a result.
        gtol: The largest relative gradient that counts as stationary: by default 1e-6 in double
            precision and 1e-3 in single.

    Example:
        >>> a = torch.diag(torch.tensor([3.0, 2.0, 1.0]))
        >>> diagnose(lambda u: torch.trace(u.mH @ a @ u), torch.eye(3)[:, 1:2]).verdict
        <Verdict.SADDLE: 'saddle'>
    """
    factors = checked_point(objective, point, "point")
    eps = max(torch.finfo(x.dtype).eps for x in factors)
    if gtol is not None and not is_size(gtol):
        raise ValueError(f"gtol must be a finite number ≥ 0, got {gtol!r}")
    for index, x in enumerate(factors):
        error = float((x.mH @ x - torch.eye(x.shape[1], device=x.device)).abs().max())
        if not error <= eps**0.5:
            raise ValueError(
                f"point[{index}] is not orthonormal (max|UᴴU − I| = {error:.2g}); "
                "pass torch_polar.polar_factor of it"
            )
    generator = torch.Generator().manual_seed(0)
    symmetries = find_symmetries(lambda *xs: checked_value(objective(*xs)), factors, generator)
    hessian = Hessian(objective, factors, symmetries)
    if not hessian.euclidean.isfinite().all():
        raise ValueError("the objective's gradient is not finite at this point")
    gradient = float(hessian.gradient.norm())

    values, low, high, verdict = None, np.nan, np.nan, Verdict.MAXIMUM
    if hessian.dimension:
        values, vector = _spectrum(hessian, generator, eps)
        low, high = float(values[0]), float(values[-1])
        scale = max(float(hessian.euclidean.norm()), -low, high)
        noise = scale * (100 * eps if len(hessian.gradient) <= _DENSE else max(1e-8, 100 * eps))
        if gradient > scale * (gtol if gtol is not None else 1e-6 if eps < 1e-10 else 1e-3):
            verdict = Verdict.NOT_STATIONARY
        elif abs(high) <= noise + 2 * gradient or _is_flat(objective, hessian, vector):
            verdict = Verdict.DEGENERATE
        elif high > 0:
            verdict = Verdict.SADDLE
    complete = values if values is not None and len(values) == hessian.dimension else None
    return Diagnosis(verdict, gradient, low, high, hessian.dimension, tuple(symmetries), complete)


def diagnose_objective(
    objective: Objective, factors: list[Tensor], gtol: float | None
) -> Diagnosis:
    """Diagnose the free factors of a built-in objective, in the user's units."""
    free = [index for index in range(len(factors)) if index not in objective.fixed]

    def function(*matrices: Tensor) -> Tensor:
        given = dict(zip(free, matrices, strict=True))
        return objective.value(
            *(given[i][None] if i in given else x for i, x in enumerate(factors))
        )

    found, unit = diagnose(function, [factors[i][0] for i in free], gtol=gtol), objective.unit
    return replace(
        found,
        gradient_norm=found.gradient_norm * unit,
        min_eigenvalue=found.min_eigenvalue * unit,
        max_eigenvalue=found.max_eigenvalue * unit,
        eigenvalues=None if found.eigenvalues is None else found.eigenvalues * unit,
    )
