"""Tells what kind of point a solver found."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...linalg import doubled, plain_arithmetic
from ...linalg import factor as polar_factor
from .._checks import InputError, is_size
from ..engine import Factors, Measures, Objective
from ..objectives import Autograd, Multilinear, checked_value
from ..starts import given_factors
from ._hessian import Gradients, Hessian, find_symmetries

# Up to this many real coordinates the Hessian is formed, and all its eigenvalues are given.
_DENSE = 300


class Verdict(str, enum.Enum):
    """The kind of point that :func:`diagnose` has found, from the gradient and the Hessian."""

    MAXIMUM = "strict local maximum"
    """The objective falls in every direction but those of its symmetries."""
    SADDLE = "saddle"
    """Stationary, and the objective rises in some direction. A local minimum counts as one."""
    DEGENERATE = "degenerate"
    """Stationary, and flat to second order in a direction that is no symmetry."""
    NOT_STATIONARY = "not stationary"
    """The gradient is not yet small. Tucker fits stop before that, unless given ``tol=0``."""


@dataclass(frozen=True)
class Diagnosis:
    """What the gradient and the Hessian say about a point. :func:`diagnose` returns it.

    Attributes:
        verdict: The kind of point.
        gradient_norm: The norm of the Riemannian gradient.
        min_eigenvalue: The least eigenvalue of the Riemannian Hessian, leaving out the directions
            along which a symmetry keeps the objective constant.
        max_eigenvalue: The greatest. Both are NaN if the symmetries leave no direction.
        dimension: How many real directions are left.
        symmetries: For each matrix, what leaves the objective unchanged: any ``"unitary"`` mixing
            of its columns, a ``"phase"`` for each column, one ``"global phase"`` for all, or None.
        eigenvalues: All of them in rising order, or None beyond 300 real coordinates.
    """

    verdict: Verdict
    gradient_norm: float
    min_eigenvalue: float
    max_eigenvalue: float
    dimension: int
    symmetries: tuple[str | None, ...]
    eigenvalues: Tensor | None


def checked_point(objective: Any, point: Any, name: str, batched: bool = False) -> list[Tensor]:
    if not callable(objective):
        raise TypeError(f"objective must be callable, got {type(objective).__name__}")
    factors = given_factors(point, name)
    for index, factor in enumerate(factors):
        if (
            factor.dim() not in (2, 2 + batched)
            or not factor.numel()
            or factor.shape[-1] > factor.shape[-2]
        ):
            raise ValueError(
                f"{name}[{index}] must have shape (n, r) with n ≥ r ≥ 1, got "
                f"{tuple(factor.shape)}; transpose a wide matrix, and make a vector a column"
            )
    return factors


def _spectrum(hessian: Hessian, generator: torch.Generator) -> tuple[Tensor, Tensor]:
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
        operator, 2, which="BE", v0=start.numpy(), ncv=60, tol=max(1e-9, hessian.accuracy / 10)
    )
    return (torch.from_numpy(found) - 4) * scale, hessian.project(torch.from_numpy(arrays[:, -1]))


def _is_flat(hessian: Hessian, vector: Tensor) -> bool:
    """Whether the curvature along ``vector`` comes only from not being quite at the limit.

    At a degenerate point Newton's step loses half of it or more; elsewhere next to none.
    """
    curvature = float(vector @ hessian(vector))
    step = hessian.unflatten(vector * (-float(hessian.gradient @ vector) / curvature))
    closer = [polar_factor(x + z) for x, z in zip(hessian.point, step, strict=True)]
    there = Hessian(hessian.function, closer, hessian.symmetries, hessian.gradients)
    return float(vector @ there(vector)) / curvature < 0.75


def diagnose(
    objective: Callable[..., Tensor], point: Any, *, gtol: float | None = None
) -> Diagnosis:
    """Say whether a point is a maximum, a saddle, degenerate or not stationary.

    The objective's phase or unitary symmetry is detected, and its directions are left out. Large
    problems use Lanczos iteration on Hessian-vector products, and never form the Hessian.

    Args:
        objective: Called as ``objective(*factors)``; returns a real scalar tensor.
        point: An orthonormal ``(n, r)`` matrix, a list of them, or a result.
        gtol: The largest relative gradient that counts as stationary: by default 1e-6 in double
            precision and 1e-3 in single. That is looser than the solvers' own ``gtol``.

    Returns:
        A :class:`Diagnosis`, with the ``verdict`` and the figures behind it.

    Example:
        >>> import torch, torch_polar as tp
        >>> a = torch.diag(torch.tensor([3.0, 2.0, 1.0]))
        >>> tp.diagnose(lambda u: torch.trace(u.mH @ a @ u), torch.eye(3)[:, 1:2]).verdict
        <Verdict.SADDLE: 'saddle'>
    """
    factors = checked_point(objective, point, "point")
    eps = max(torch.finfo(x.dtype).eps for x in factors)
    for index, x in enumerate(factors):
        error = float(
            (doubled(x).mH @ doubled(x) - torch.eye(x.shape[1], device=x.device)).abs().max()
        )
        if not error <= eps**0.5:
            raise ValueError(
                f"point[{index}] is not orthonormal (max|UᴴU − I| = {error:.2g}); "
                "pass torch_polar.polar_factor of it"
            )
    return _diagnose(objective, factors, gtol)


@torch.inference_mode(False)
@plain_arithmetic()
def _diagnose(
    objective: Callable[..., Tensor],
    factors: list[Tensor],
    gtol: float | None,
    gradients: Gradients | None = None,
) -> Diagnosis:
    if gtol is not None and not is_size(gtol):
        raise ValueError(f"gtol must be a finite number ≥ 0, got {gtol!r}")
    generator = torch.Generator().manual_seed(0)
    symmetries = find_symmetries(lambda *xs: checked_value(objective(*xs)), factors, generator)
    hessian = Hessian(objective, factors, symmetries, gradients)
    if not hessian.euclidean.isfinite().all():
        raise ValueError("the objective's gradient is not finite at this point")
    gradient = float(hessian.gradient.norm())

    values, low, high, verdict = None, np.nan, np.nan, Verdict.MAXIMUM
    if hessian.dimension:
        values, vector = _spectrum(hessian, generator)
        low, high = float(values[0]), float(values[-1])
        scale = max(float(hessian.euclidean.norm()), -low, high)
        noise = scale * max(hessian.accuracy, 1e-8 * (len(hessian.gradient) > _DENSE))
        if gradient > scale * (gtol if gtol is not None else 1e-6 if hessian.eps < 1e-10 else 1e-3):
            verdict = Verdict.NOT_STATIONARY
        elif abs(high) <= noise + 2 * gradient or _is_flat(hessian, vector):
            verdict = Verdict.DEGENERATE
        elif high > 0:
            verdict = Verdict.SADDLE
    complete = values if values is not None and len(values) == hessian.dimension else None
    return Diagnosis(verdict, gradient, low, high, hessian.dimension, tuple(symmetries), complete)


@dataclass(frozen=True)
class Diagnoser:
    """What a result needs to diagnose one item's free factors later, in the user's units."""

    whole: Objective
    found: Factors
    now: Measures
    batch: tuple[int, ...] = ()

    @torch.inference_mode(False)
    @plain_arithmetic()
    def __call__(self, gtol: float | None, item: Any) -> Diagnosis:
        whole, found, now, batch = self.whole, self.found, self.now, self.batch
        index = np.arange(whole.items).reshape(batch)[() if item is None else item]
        if index.ndim:
            raise InputError("item", f"must pick one tensor of the batch {batch}", "give its index")
        objective, factors = whole, [x[int(index), None] for x in found]
        if isinstance(whole, Multilinear) and batch:
            objective = replace(whole, data=whole.data.item(int(index)))

        def evaluate(free: Factors) -> tuple[np.ndarray, list[Tensor]]:
            given = dict(zip(objective.order, free, strict=True))
            value, gradients = objective.gradients(
                [given[i][None] if i in given else x for i, x in enumerate(factors)]
            )
            return objective.communicator.broadcast(value), [
                objective.communicator.broadcast(g[0]) for g in gradients
            ]

        point = [factors[i][0] for i in objective.order]
        rounding = 100 * max(torch.finfo(x.dtype).eps for x in point)
        change = abs(evaluate(point)[0] - now.value[index])
        if not change <= rounding * (abs(now.value[index]) + now.scale[index]) or (
            isinstance(objective, Multilinear) and not objective.data.is_unchanged()
        ):
            raise ValueError("the data have changed since this fit was made; fit them again")
        if isinstance(objective, Autograd):
            return _diagnose(lambda *xs: objective.function(*(x[None] for x in xs)), point, gtol)
        facts = _diagnose(
            lambda *xs: torch.tensor(evaluate(xs)[0]), point, gtol, lambda xs: evaluate(xs)[1]
        )
        scale = float(np.ravel(objective.units(1)[0])[0])
        names = "gradient_norm", "min_eigenvalue", "max_eigenvalue", "eigenvalues"
        scaled = {x: y * scale * scale for x in names if (y := getattr(facts, x)) is not None}
        return replace(facts, **scaled)
