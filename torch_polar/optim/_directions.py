"""The step U ← polar_factor(U − lr·D) for each direction D, in plain PyTorch.

``csrc/core/step.h`` is its compiled twin, and ``csrc/core/rule.h`` holds the same constants.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import as_real, factor, plain_arithmetic, squares, tangent

# The running average of ‖G‖², one real number for each matrix.
MATRIX_SQUARE = "exp_avg_norm_sq"
# The state that each direction keeps, under the names that torch's Adam uses.
MOMENTS: dict[str, tuple[str, ...]] = {
    "adam": ("exp_avg", "exp_avg_sq"),
    "matrix_adam": ("exp_avg", MATRIX_SQUARE),
    "muon": ("exp_avg",),
    "momentum": ("exp_avg",),
    "gradient": (),
}
# The kernels take a direction by its number.
NUMBERS = {direction: number for number, direction in enumerate(MOMENTS)}

# A normalised direction moves no real or imaginary part by more than this many times lr.
LONGEST_MOVE = 7
_SHORTENINGS = 16
# The root mean square of the entries of Muon's direction for a square matrix: about Adam's. Longer
# columns turn by the same angle, which trains better, until their entries are down to half of this.
_MUON_SIZE = 0.3
# Each row is an odd quintic ax + bx³ + cx⁵, close to 1 on the range that the rows before it
# leave, as in the method called Polar Express. Together they take [0.005, 1] into [0.9, 1.1].
_QUINTICS = (
    (8.0299, -22.1897, 15.9006),
    (3.8577, -2.7754, 0.5178),
    (3.1897, -2.3485, 0.4791),
    (2.2103, -1.5662, 0.3964),
)
_GAIN = 218  # their slope at 0
# One more, which is flat at 0. It removes what they have made of a coarse gradient's rounding.
_SIEVE = (0, 2.5, -1.5)


class Rule(NamedTuple):
    """The numbers of one step. ``step`` counts from 1.

    Attributes:
        grad_eps: The machine epsilon of the gradient's dtype if that is coarser than the step's,
            and otherwise 0.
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
    direction: str
    grad_eps: float = 0
    tolerance: float = math.inf


@plain_arithmetic()
def step(
    point: Tensor, grad: Tensor, moments: list[Tensor], schedule: Tensor, rule: Rule
) -> Tensor:
    """The new points. The moments change in place.

    Args:
        point: Shape ``(parameters, matrices, rows, columns)``, as is ``grad``.
        moments: Those that ``MOMENTS`` lists, stacked in the same way.
        schedule: For each parameter its lr, 1 − β₁ᵗ and √(1 − β₂ᵗ).
    """
    lr, correction1, root2 = schedule.to(point.dtype.to_real()).T[..., None, None, None]
    grad = direction = -grad if rule.maximize else grad
    if rule.direction in ("momentum", "muon"):
        # Scales down a gradient near the largest number, whose projection could overflow.
        most = 2.0**100 if lr.dtype is torch.float32 else 2.0**1000
        grad = grad / (_peak(grad) / most).clamp_min(1)
    if rule.direction in ("adam", "momentum"):
        grad = _project(point, grad)
    elif rule.direction == "muon":
        grad, rounding = _project_above_rounding(point, grad, rule.grad_eps)
    if moments:
        average = moments[0].view_as(point).mul_(rule.beta1).add_(grad, alpha=1 - rule.beta1)
        direction = average / correction1

    if rule.direction == "adam":
        square, flat = as_real(moments[1].view_as(point)), as_real(grad)
        square.mul_(rule.beta2).addcmul_(flat, flat, value=1 - rule.beta2)
        size = square.sqrt() / root2 + rule.eps
        as_real(direction).mul_(_reciprocal(size)).clamp_(-LONGEST_MOVE, LONGEST_MOVE)
    elif rule.direction == "matrix_adam":
        square = moments[1].mul_(rule.beta2)
        square.add_(squares(grad).sum((-2, -1)), alpha=1 - rule.beta2)
        direction *= _reciprocal(square.sqrt()[..., None, None] / root2 + rule.eps)
    elif rule.direction == "muon":
        look_ahead = rule.beta1 * average + (1 - rule.beta1) * grad
        direction = _muon(point, look_ahead, rounding, rule)

    # The polar factor ignores scale, and this form holds for lr = inf too.
    moved = _retract(point / lr.clamp_min(1) - lr.clamp_max(1) * direction)
    if rule.direction == "momentum":
        # Adam's average is not carried along, since its entrywise second moment cannot be.
        average.copy_(_project(moved, average))
    return moved if rule.direction in ("momentum", "gradient") else _shorten(point, moved, lr)


def _project_above_rounding(point: Tensor, grad: Tensor, grad_eps: float) -> tuple[Tensor, Tensor]:
    """The tangent part of ``grad``, or zero if that is only rounding, and the rounding's size.

    A normal part in Muon's average would turn tangent as the point moves, and be scaled up.
    """
    limits = torch.finfo(point.dtype)
    peak = _peak(grad).clamp_min(limits.tiny)
    grad = grad * peak.reciprocal()
    x, norm = _project(point, grad), _norm(grad)
    kept = _norm(x) > max(32 * limits.eps, grad_eps) * norm
    return x * torch.where(kept, peak, 0), limits.eps * norm * peak


def _muon(point: Tensor, momentum: Tensor, rounding: Tensor, rule: Rule) -> Tensor:
    """Nearly the polar factor of the tangent part X of ``momentum``, scaled to Adam's size.

    It is X·q(XᴴX), with q a polynomial, so singular values that are zero stay zero.
    """
    rows, columns = point.shape[-2:]
    if rows < columns:
        return _muon(point.mT, momentum.mT, rounding, rule).mT
    limits = torch.finfo(point.dtype)
    peak = _peak(momentum).clamp_min(limits.tiny)
    momentum = momentum * peak.reciprocal()
    x = _project(point, momentum)
    # Neither what is below eps nor any rounding may be scaled up to a full step.
    rounding = (limits.eps * _norm(momentum)).maximum(rounding / peak)
    # The largest singular value of a matrix of rounding errors is this share of their norm.
    spread = rows**-0.5 + columns**-0.5
    margin = max(2**15, 500 * rule.grad_eps / limits.eps * spread)
    least = (margin * rounding).maximum(_GAIN * rule.eps / peak)
    size = _norm(x).maximum(least)
    x *= _reciprocal(size)
    gram = x.mH @ x
    # (Σσ⁸)^⅛ is a closer bound on the largest singular value.
    closer = (_norm(gram @ gram) ** 0.25).maximum(torch.where(size > least, least / size, 1))
    gram /= closer.square()

    q = identity = torch.eye(columns, dtype=x.dtype, device=x.device)
    quintics = (*_QUINTICS, _SIEVE) if rule.grad_eps else _QUINTICS
    for index, (a, b, c) in enumerate(quintics, 1):
        z = a * identity + b * gram + c * (gram @ gram)
        q = z if q is identity else q @ z
        if index < len(quintics):
            gram = z @ gram @ z
    return x @ (q * (_MUON_SIZE * math.sqrt(max(columns, rows / 4)) / closer))


def _shorten(point: Tensor, moved: Tensor, lr: Tensor) -> Tensor:
    """``moved``, drawn back towards ``point`` where an entry has gone too far.

    The polar factor can gather many small entries of D into one large move. Such a step is cut by
    more than half, which also undoes a reflection.
    """
    limit = LONGEST_MOVE * lr + 64 * torch.finfo(point.dtype).eps
    for attempt in range(_SHORTENINGS):
        distance = _peak(moved - point)
        too_far = (distance > limit) & (limit < 2)
        if not too_far.any():
            break
        if attempt == 0:
            point = _retract(point)  # bringing a point back to the manifold is not a move
        else:
            share = torch.where(too_far, limit / (2 * distance), 1)
            moved = torch.where(too_far, _retract(share * moved + (1 - share) * point), moved)
    return moved


def _retract(moved: Tensor) -> Tensor:
    """The polar factor, with zero rows (an embedding's padding) kept exactly zero.

    An SVD leaves rounding errors there, which Adam would scale up to full steps.
    """
    point = factor(moved)
    noise = point.abs() < 16 * torch.finfo(point.dtype).eps
    return point.masked_fill_(noise & ~moved.any(-1, keepdim=True), 0)


def _project(point: Tensor, x: Tensor) -> Tensor:
    """The part of ``x`` that is tangent at ``point``."""
    return tangent(point, x) if point.shape[-2] >= point.shape[-1] else tangent(point.mT, x.mT).mT


def _peak(x: Tensor) -> Tensor:
    return as_real(x).abs().amax((-2, -1), keepdim=True)


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(x, keepdim=True)


def _reciprocal(size: Tensor) -> Tensor:
    """With eps = 0, a gradient of zero would otherwise give 0 / 0."""
    return torch.where(size >= torch.finfo(size.dtype).tiny, size.reciprocal(), 0)
