"""Applies a rule to tensors of one shape: by a kernel or in plain PyTorch, and with its checks."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._compat import copy_each
from ..geometry import Stiefel, drift, tolerance
from ..linalg import cuda_step, energy, on_cuda_kernel, on_kernel
from . import _directions
from ._directions import NUMBERS, Rule


class Outcome(NamedTuple):
    """What a step found, by the indices of its parameters.

    Attributes:
        skipped: Those whose gradient was not usable.
        off_manifold: The distance of those that were not orthonormal before the step.
    """

    skipped: list[int]
    off_manifold: dict[int, float]


def apply(
    points: list[Tensor],
    grads: list[Tensor],
    averages: list[Tensor],
    squares: list[Tensor],
    rule: Rule,
) -> list[int]:
    """Step ``points`` and their moments in place.

    All tensors are contiguous and alike in shape, dtype and device. The lists of the moments that
    the direction lacks are empty.

    Returns:
        The indices left untouched because their gradient is not usable, or because their point
        is beyond the rule's tolerance.
    """
    if not on_kernel(points[0]):
        return portable(points, grads, averages, squares, rule)
    numbers = *rule[:-3], NUMBERS[rule.direction], rule.grad_eps, rule.tolerance
    skipped = torch.ops.torch_polar._stiefel_step.default(
        points, grads, averages, squares, *numbers
    )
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
    usable, norm_error = queue(points, grads, averages, squares, rule, steps)
    return [
        i for i, keep in enumerate((usable & ~(norm_error > rule.tolerance)).tolist()) if not keep
    ]


def queue(
    points: list[Tensor],
    grads: list[Tensor],
    averages: list[Tensor],
    squares: list[Tensor],
    rule: Rule,
    steps: Tensor,
    capturable: bool = False,
) -> tuple[Tensor, Tensor]:
    """:func:`apply` with no decision left to the host. ``steps`` replaces the rule's count.

    The rule's ``lr`` may be a tensor. A ``capturable`` step takes the CUDA kernel wherever it can.

    Returns:
        For each point, whether its gradient was usable, and how far from 1 the mean squared length
        of its columns was.
    """
    shape = len(points), -1, rule.rows, rule.columns
    point, grad = torch.stack(points).view(shape), torch.stack(grads).view(shape)
    targets = [points, *filter(None, (averages, squares))]
    before = [point, *map(torch.stack, targets[1:])]
    usable = _is_usable(grad, rule)
    norm_error = (energy(point) * max(rule.rows, rule.columns) / points[0].numel() - 1).abs()

    steps = steps.to(norm_error.dtype)
    logs = (math.log(beta) if beta else -math.inf for beta in (rule.beta1, rule.beta2))
    first, second = (-(steps * log).expm1() for log in logs)
    schedule = torch.stack([torch.zeros_like(steps) + rule.lr, first, second.sqrt()], 1)
    moments = [x.clone() for x in before[1:]]
    if on_cuda_kernel(point, capturable):
        options = rule.beta1, rule.beta2, rule.eps, rule.maximize, NUMBERS[rule.direction]
        moved = cuda_step(point, grad, moments, schedule, *options, rule.grad_eps)
    else:
        moved = _directions.step(
            point, grad.where(usable.view(-1, 1, 1, 1), 0), moments, schedule, rule
        )

    kept = (usable & ~(norm_error > rule.tolerance)).unsqueeze(1)
    for tensors, old, new in zip(targets, before, [moved, *moments], strict=True):
        chosen = torch.where(kept, new.flatten(1), old.flatten(1))
        copy_each(tensors, chosen.view(len(tensors), *tensors[0].shape).unbind())
    return usable, norm_error


def _is_usable(grads: Tensor, rule: Rule) -> Tensor:
    """Whether each gradient along axis 0 is finite, and its square too if that is averaged."""
    if len(_directions.MOMENTS[rule.direction]) > 1:
        return energy(grads) <= torch.finfo(grads.dtype).max / 16
    return grads.isfinite().flatten(1).all(1)


def apply_and_check(
    tensors: Sequence[list[Tensor]], rule: Rule, suspects: Iterable[int], stored: torch.dtype
) -> Outcome:
    """:func:`apply` on ``tensors``, finding the points that were off the manifold before it.

    A full measurement costs a product. So it is made only of the ``suspects``, and of points whose
    norm is wrong, which betrays an edit through ``.data``. ``stored`` is the parameters' dtype.
    """
    points, grads, averages, squares = tensors

    def measure(index: int) -> float:
        return drift(points[index].view(-1, rule.rows, rule.columns).to(stored), Stiefel()).item()

    distances = {index: measure(index) for index in suspects}
    strict = rule._replace(tolerance=tolerance(points[0].dtype))
    held = apply(points, grads, averages, squares, strict)
    if not (held or distances):
        return Outcome([], {})
    again = [index for index in held if _is_usable(grads[index][None], rule)]
    if again:
        distances |= {index: measure(index) for index in again if index not in distances}
        points, grads, averages, squares = ([x[i] for i in again] if x else x for x in tensors)
        apply(points, grads, averages, squares, rule)
    skipped = [index for index in held if index not in again]
    return Outcome(skipped, {i: far for i, far in distances.items() if far and i not in skipped})


def parts(x: Tensor) -> Tensor:
    """``x`` as real numbers."""
    return torch.view_as_real(x) if x.is_complex() else x
