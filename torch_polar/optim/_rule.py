"""The step U ← polar_factor(U − lr·D) on tensors of one shape, fused or in plain PyTorch."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._compat import copy_each
from ..geometry import Stiefel, drift, tolerance
from ..linalg import as_real, cuda_step, energy, on_cuda_kernel, on_kernel

_MANIFOLD = Stiefel()


class Rule(NamedTuple):
    """The numbers of one step, in the order of the fused operator. ``step`` counts from 1.

    Attributes:
        per_matrix: The direction is matrix Adam's, and the squares are one number for each matrix.
        tolerance: How far from 1 the mean squared length of a point's columns may be.
    """

    rows: int
    columns: int
    lr: float | Tensor
    beta1: float
    beta2: float
    eps: float
    step: int
    maximize: bool
    per_matrix: bool = False
    tolerance: float = math.inf


def apply(
    points: list[Tensor],
    grads: list[Tensor],
    averages: list[Tensor],
    squares: list[Tensor],
    rule: Rule,
) -> list[int]:
    """Step ``points`` and their moments in place.

    All tensors are contiguous and alike in shape, dtype and device. Without ``squares`` the
    direction is momentum, and without ``averages`` too it is the gradient.

    Returns:
        The indices left untouched because their gradient is not finite, or because their point
        is beyond the rule's tolerance.
    """
    if not on_kernel(points[0]):
        return portable(points, grads, averages, squares, rule)
    skipped = torch.ops.torch_polar._stiefel_step.default(points, grads, averages, squares, *rule)
    torch.autograd.graph.increment_version(points)
    return skipped


def portable(
    points: list[Tensor],
    grads: list[Tensor],
    averages: list[Tensor],
    squares: list[Tensor],
    rule: Rule,
) -> list[int]:
    """:func:`apply` for any device."""
    steps = torch.full((len(points),), rule.step, device=points[0].device)
    sound, astray = queue(points, grads, averages, squares, rule, steps)
    return [i for i, keep in enumerate((sound & ~(astray > rule.tolerance)).tolist()) if not keep]


def queue(
    points: list[Tensor],
    grads: list[Tensor],
    averages: list[Tensor],
    squares: list[Tensor],
    rule: Rule,
    steps: Tensor,
    insist: bool = False,
) -> tuple[Tensor, Tensor]:
    """:func:`apply` with no decision left to the host. ``steps`` replaces the rule's count.

    The rule's ``lr`` may be a tensor, and ``insist`` is as for ``on_cuda_kernel``.

    Returns:
        For each point, whether its gradient was finite, and how far from 1 the mean squared length
        of its columns was.
    """
    shape = len(points), -1, rule.rows, rule.columns
    point, grad = torch.stack(points).view(shape), torch.stack(grads).view(shape)
    targets = [points, *filter(None, (averages, squares))]
    before = [point, *map(torch.stack, targets[1:])]
    finite = grad.isfinite().flatten(1).all(1)
    astray = (energy(point) * max(rule.rows, rule.columns) / points[0].numel() - 1).abs()

    steps = steps.to(astray.dtype)
    logs = (math.log(beta) if beta else -math.inf for beta in (rule.beta1, rule.beta2))
    first, second = (-(steps * log).expm1() for log in logs)
    schedule = torch.stack([torch.zeros_like(steps) + rule.lr, first, second.sqrt()], 1)
    moments = [x.clone() for x in before[1:]]
    if on_cuda_kernel(point, insist):
        options = rule.beta1, rule.beta2, rule.eps, rule.maximize, rule.per_matrix
        moved = cuda_step(point, grad, moments, schedule, *options)
    else:
        moved = _step(point, grad, moments, schedule, rule)

    kept = (finite & ~(astray > rule.tolerance)).unsqueeze(1)
    for tensors, old, new in zip(targets, before, [moved, *moments], strict=True):
        chosen = torch.where(kept, new.flatten(1), old.flatten(1))
        copy_each(tensors, chosen.view(len(tensors), *tensors[0].shape).unbind())
    return finite, astray


def _step(
    point: Tensor, grad: Tensor, moments: list[Tensor], schedule: Tensor, rule: Rule
) -> Tensor:
    """The kernels' step (``csrc/core/step.h``) in plain PyTorch. The moments change in place."""
    lr, correction1, root2 = schedule.to(point.dtype.to_real()).T[..., None, None, None]
    direction = -grad if rule.maximize else grad
    tangent = moments and not rule.per_matrix
    gradient = _MANIFOLD.proju(point, direction) if tangent else direction
    if moments:
        average = moments[0].view_as(point).mul_(rule.beta1).add_(gradient, alpha=1 - rule.beta1)
        direction = average / correction1
    if rule.per_matrix:
        square = moments[1].mul_(rule.beta2)
        square.add_(_MANIFOLD.inner(point, gradient), alpha=1 - rule.beta2)
        size = square.sqrt()[..., None, None] / root2 + rule.eps
        direction *= torch.where(size > 0, size.reciprocal(), 0)
    elif len(moments) == 2:
        square, flat = as_real(moments[1].view_as(point)), as_real(gradient)
        square.mul_(rule.beta2).addcmul_(flat, flat, value=1 - rule.beta2)
        size = square.sqrt() / root2 + rule.eps
        as_real(direction).mul_(torch.where(size > 0, size.reciprocal(), 0))
    # The polar factor ignores scale, and this form holds for lr = inf too.
    point = _retract(point / lr.clamp_min(1) - lr.clamp_max(1) * direction)
    if tangent:
        average.copy_(_MANIFOLD.proju(point, average))
    return point


def apply_and_check(
    tensors: Sequence[list[Tensor]], rule: Rule, suspects: Iterable[int], stored: torch.dtype
) -> tuple[list[int], dict[int, float]]:
    """:func:`apply` on ``tensors``, finding the points that were off the manifold before it.

    A full measurement costs a product. So it is made only of the ``suspects``, and of points whose
    norm is wrong, which betrays an edit through ``.data``. ``stored`` is the parameters' dtype.

    Returns:
        The indices whose gradient is not finite, and the distance of each point that was astray.
    """
    points, grads, averages, squares = tensors

    def measure(index: int) -> float:
        return drift(points[index].view(-1, rule.rows, rule.columns).to(stored), _MANIFOLD).item()

    distances = {index: measure(index) for index in suspects}
    strict = rule._replace(tolerance=tolerance(points[0].dtype))
    held = apply(points, grads, averages, squares, strict)
    if not (held or distances):
        return held, distances
    again = [index for index in held if grads[index].isfinite().all()]
    if again:
        distances |= {index: measure(index) for index in again if index not in distances}
        points, grads, averages, squares = ([x[i] for i in again] if x else x for x in tensors)
        apply(points, grads, averages, squares, rule)
    skipped = [index for index in held if index not in again]
    return skipped, {index: far for index, far in distances.items() if far and index not in skipped}


def parts(x: Tensor) -> Tensor:
    """``x`` as real numbers."""
    return torch.view_as_real(x) if x.is_complex() else x


def _retract(moved: Tensor) -> Tensor:
    """The polar factor, with zero rows (an embedding's padding) kept exactly zero.

    An SVD leaves rounding errors there, which Adam would scale up to full steps.
    """
    point = _MANIFOLD.projx(moved)
    noise = point.abs() < 16 * torch.finfo(point.dtype).eps
    return point.masked_fill_(noise & ~moved.any(-1, keepdim=True), 0)
