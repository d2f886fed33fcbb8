"""The operators ``polar_factor`` and ``special_polar_factor``, with their tensors and rules."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._compat import count_dispatch_modes, is_transformed
from . import _derivative, _dispatch, _rotation

_library = torch.library.Library("torch_polar", "FRAGMENT")


def _register(schema: str, implementation: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Define an operator that maps batches of matrices of one shape to one more such batch."""
    # Large matrices wait for the device, so the compiler must keep the call out of its CUDA graphs.
    name = _library.define(schema, tags=[torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe])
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


def is_traced(x: Tensor) -> bool:
    """Whether a compiler, a transform or a tensor subclass may hide the values of ``x``."""
    if torch.compiler.is_compiling() or is_transformed():
        return True
    return type(x) is not Tensor or x.is_meta or count_dispatch_modes() > 0


def _differentiable(
    name: str, derivative_name: str, value: Callable[..., Tensor], first: Callable[..., Tensor]
) -> Callable[[Tensor], Tensor]:
    """Define a kind of polar factor, from its value and its first derivative."""
    op = _register(f"{name}(Tensor x) -> Tensor", value)
    first_op = _register(
        f"{derivative_name}(Tensor x, Tensor u, Tensor direction) -> Tensor", first
    )

    class Factor(torch.autograd.Function):
        """Adds forward mode and ``torch.func``, which an operator's own rule cannot serve."""

        generate_vmap_rule = True

        @staticmethod
        def forward(x: Tensor) -> Tensor:
            return op(x)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
            ctx.save_for_backward(inputs[0], output)
            ctx.save_for_forward(inputs[0], output)

        @staticmethod
        def backward(ctx: Any, *grads: Tensor) -> Tensor:
            x, u = ctx.saved_tensors
            if torch.is_grad_enabled() or is_transformed():  # a higher derivative may follow
                return _derivative.derivative(x, u, grads[0])
            return first_op(x, u, grads[0])

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
            x, u = ctx.saved_tensors
            return _derivative.derivative(x, u, tangents[0])

    torch.library.register_autograd(
        f"torch_polar::{name}", Factor.backward, setup_context=Factor.setup_context, lib=_library
    )

    def call(x: Tensor) -> Tensor:
        """Takes the cheapest way in that serves whatever is watching."""
        if not torch.compiler.is_compiling() and is_transformed():
            return Factor.apply(x)
        return op(x) if is_traced(x) or (x.requires_grad and torch.is_grad_enabled()) else value(x)

    return call


differentiable_factor = _differentiable(
    "polar_factor", "_polar_derivative", _dispatch.factor, _dispatch.derivative
)
differentiable_rotation = _differentiable(
    "special_polar_factor", "_rotation_derivative", _rotation.rotation, _rotation.derivative
)
