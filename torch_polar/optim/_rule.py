"""The step U ← polar_factor(U − lr·D) on tensors of one shape, fused or in plain PyTorch."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Stiefel, drift, tolerance
from ..linalg import energy, on_kernel

_MANIFOLD = Stiefel()


class Rule(NamedTuple):
    """The numbers of one step, in the order of the fused operator. ``step`` counts from 1.

    Attributes:
        per_matrix: The direction is matrix Adam's, and the squares are one number for each matrix.
        tolerance: How far from 1 the mean squared length of a point's columns may be.
    """

    rows: int
    columns: int
    lr: float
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

    def stacked(tensors: list[Tensor]) -> Tensor:
        return torch.stack(tensors).view(len(tensors), -1, rule.rows, rule.columns)

    point, grad = stacked(points), stacked(grads)
    astray = (energy(point) * max(rule.rows, rule.columns) / points[0].numel() - 1).abs()
    sound = (grad.isfinite().flatten(1).all(1) & ~(astray > rule.tolerance)).tolist()
    direction = -grad if rule.maximize else grad
    results = []
    if averages:
        if not rule.per_matrix:
            direction = _MANIFOLD.proju(point, direction)
        gradient = direction
        average = stacked(averages).mul_(rule.beta1).add_(gradient, alpha=1 - rule.beta1)
        direction = average / (1 - rule.beta1**rule.step)
    if rule.per_matrix:
        square = torch.stack(squares).mul_(rule.beta2)
        square.add_(_MANIFOLD.inner(point, gradient), alpha=1 - rule.beta2)
        size = (square / (1 - rule.beta2**rule.step)).sqrt_() + rule.eps
        direction *= torch.where(size > 0, size.reciprocal(), 0)[..., None, None]
    elif squares:
        square = stacked(squares).mul_(rule.beta2)
        parts(square).addcmul_(parts(gradient), parts(gradient), value=1 - rule.beta2)
        parts(direction).div_((parts(square) / (1 - rule.beta2**rule.step)).sqrt_() + rule.eps)
    if squares:
        results.append((squares, square))
    point = _retract(-direction if rule.lr == math.inf else point - rule.lr * direction)
    results.append((points, point))
    if averages:
        results.append((averages, average if rule.per_matrix else _MANIFOLD.proju(point, average)))
    for targets, values in results:
        for target, value, keep in zip(targets, values, sound, strict=True):
            if keep:
                target.copy_(value.reshape(target.shape))
    return [index for index, keep in enumerate(sound) if not keep]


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
