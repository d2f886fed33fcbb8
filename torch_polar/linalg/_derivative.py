"""The derivative of the polar factor, differentiable to any order.

It divides by sums of singular values only, so it is smooth where they repeat.
"""

from typing import Any

import torch
from torch import Tensor

from . import _portable
from ._precision import doubled


class _Sylvester(torch.autograd.Function):
    """Ω = ±Ωᴴ with HΩ + ΩH = C. Differentiating the equation gives an equation of the same kind."""

    generate_vmap_rule = True

    @staticmethod
    def forward(h: Tensor, c: Tensor, sign: int) -> Tensor:
        return _portable.sylvester(h, c, sign)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)
        ctx.sign = inputs[2]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        h, omega = ctx.saved_tensors
        grad_c = _Sylvester.apply(h, grads[0], ctx.sign)
        return -(grad_c @ omega.mH + omega.mH @ grad_c), grad_c, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        h, omega = ctx.saved_tensors
        dh, dc, _ = tangents
        return _Sylvester.apply(h, dc - dh @ omega - omega @ dh, ctx.sign)


def derivative(x: Tensor, u: Tensor, direction: Tensor) -> Tensor:
    """dU for dX = ``direction``. The map is self-adjoint, so it is the backward pass too.

    With H = UᴴX and B = Uᴴ dX: dU = UΩ + (dX − UB) H⁻¹, where HΩ + ΩH = B − Bᴴ.
    """
    if x.shape[-2] < x.shape[-1]:
        return derivative(x.mT, u.mT, direction.mT).mT
    dtype = x.dtype
    with torch.autocast(x.device.type, enabled=False):
        x, u, direction = map(doubled, (x, u, direction))
        h, b = u.mH @ x, u.mH @ direction
        h = (h + h.mH) / 2
        result = u @ _Sylvester.apply(h, b - b.mH, -1)
        if x.shape[-2] > x.shape[-1]:
            identity = torch.eye(h.shape[-1], dtype=h.dtype, device=h.device)
            inverse = _Sylvester.apply(h, 2 * identity.expand_as(h), 1)
            result = result + (direction - u @ b) @ inverse
    return result.to(dtype)
