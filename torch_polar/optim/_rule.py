"""The step U ← polar_factor(U − lr·D) on tensors of one shape, fused or in plain PyTorch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Stiefel
from ..linalg import _dispatch

_MANIFOLD = Stiefel()


class Rule(NamedTuple):
    """The numbers of one step, in the order of the fused operator. ``step`` counts from 1."""

    rows: int
    columns: int
    lr: float
    beta1: float
    beta2: float
    eps: float
    step: int
    maximize: bool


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
        The indices left untouched because their gradient is not finite.
    """
    if not _dispatch.on_kernel(points[0]):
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
    finite = grad.isfinite().flatten(1).all(1).tolist()
    direction = -grad if rule.maximize else grad
    results = []
    if averages:
        tangent = _MANIFOLD.proju(point, direction)
        average = stacked(averages).mul_(rule.beta1).add_(tangent, alpha=1 - rule.beta1)
        direction = average / (1 - rule.beta1**rule.step)
    if squares:
        square = stacked(squares).mul_(rule.beta2)
        _parts(square).addcmul_(_parts(tangent), _parts(tangent), value=1 - rule.beta2)
        _parts(direction).div_((_parts(square) / (1 - rule.beta2**rule.step)).sqrt_() + rule.eps)
        results.append((squares, square))
    point = _retract(-direction if rule.lr == math.inf else point - rule.lr * direction)
    results.append((points, point))
    if averages:
        results.append((averages, _MANIFOLD.proju(point, average)))
    for targets, values in results:
        for target, value, keep in zip(targets, values, finite, strict=True):
            if keep:
                target.copy_(value.reshape(target.shape))
    return [index for index, keep in enumerate(finite) if not keep]


def _parts(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x


def _retract(moved: Tensor) -> Tensor:
    """The polar factor, with zero rows (an embedding's padding) kept exactly zero.

    An SVD leaves rounding errors there, which Adam would scale up to full steps.
    """
    point = _MANIFOLD.projx(moved)
    noise = point.abs() < 16 * torch.finfo(point.dtype).eps
    return point.masked_fill_(noise & ~moved.any(-1, keepdim=True), 0)
