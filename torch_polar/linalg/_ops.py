"""``torch.ops.torch_polar.polar_factor``, with its fake tensor, vmap and autograd rules."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _derivative, _dispatch

_library = torch.library.Library("torch_polar", "FRAGMENT")


def _register(schema: str, implementation: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Define an operator that maps batches of matrices of one shape to one more such batch."""
    name = _library.define(schema, tags=[torch.Tag.pt2_compliant_tag])
    _library.impl(name, implementation, "CompositeExplicitAutograd")
    op = getattr(torch.ops.torch_polar, name).default

    def batched(info: Any, dims: tuple[int | None, ...], *args: Tensor) -> tuple[Tensor, int]:
        moved = [
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(args, dims, strict=True)
        ]
        return op(*moved), 0

    torch.library.register_fake(op, lambda x, *_: x.new_empty(x.shape), lib=_library)
    torch.library.register_vmap(op, batched, lib=_library)
    return op


polar_factor_op = _register("polar_factor(Tensor x) -> Tensor", _dispatch.factor)
_derivative_op = _register(
    "_polar_derivative(Tensor x, Tensor u, Tensor direction) -> Tensor", _dispatch.derivative
)


def _transformed() -> bool:
    """Whether ``torch.func`` or forward-mode autograd is at work."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


class _PolarFactor(torch.autograd.Function):
    """Adds forward mode and ``torch.func``, which an operator's own autograd rule cannot serve."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return polar_factor_op(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        x, u = ctx.saved_tensors
        if torch.is_grad_enabled() or _transformed():  # a higher derivative may follow
            return _derivative.derivative(x, u, grads[0])
        return _derivative_op(x, u, grads[0])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        x, u = ctx.saved_tensors
        return _derivative.derivative(x, u, tangents[0])


torch.library.register_autograd(
    "torch_polar::polar_factor",
    _PolarFactor.backward,
    setup_context=_PolarFactor.setup_context,
    lib=_library,
)


def differentiable_factor(x: Tensor) -> Tensor:
    """The polar factor by the cheapest way in that serves whatever is watching the call."""
    if torch.compiler.is_compiling():
        return polar_factor_op(x)
    if _transformed():
        return _PolarFactor.apply(x)
    watched = type(x) is not Tensor or x.is_meta or torch._C._len_torch_dispatch_stack()
    if watched or (x.requires_grad and torch.is_grad_enabled()):
        return polar_factor_op(x)
    return _dispatch.factor(x)
