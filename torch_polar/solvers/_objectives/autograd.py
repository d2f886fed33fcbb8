"""Any real function f(U₁, …, U_d), with gradients from autograd."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from . import Block, Objective


def checked_value(value: object) -> Tensor:
    """What a user's objective returned, as a real scalar."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"the objective must return a tensor, got {type(value).__name__}; "
            "compute it with torch operations, without .item()"
        )
    if value.numel() != 1:
        raise ValueError(f"the objective must return a scalar, got shape {tuple(value.shape)}")
    if value.is_complex():
        raise TypeError("the objective must be real, got a complex value; take .real or .abs()")
    return value.reshape(())


class Autograd(Objective):
    def __init__(self, function: Callable[..., Tensor], start: list[Tensor]) -> None:
        self.function = function
        self.vectorized = True
        with torch.enable_grad():
            leaves = [factor[0].detach().requires_grad_() for factor in start]
            value = checked_value(function(*leaves))
            if not value.requires_grad:
                raise ValueError(
                    "the objective does not depend on its arguments through autograd; "
                    "use torch operations, and do not detach"
                )
            gradients = torch.autograd.grad(value, leaves, materialize_grads=True)
        peak = max(float(gradient.abs().max()) for gradient in gradients)
        if 0 < peak < math.inf:
            self.unit = 2.0 ** math.frexp(peak)[1]

    def value(self, *factors: Tensor) -> Tensor:
        def one(*matrices: Tensor) -> Tensor:
            return checked_value(self.function(*matrices))

        if self.vectorized and len(factors[0]) > 1:
            try:
                return torch.vmap(one)(*factors) / self.unit
            except RuntimeError:  # vmap cannot follow branches on values or .item()
                self.vectorized = False
        return torch.stack([one(*start) for start in zip(*factors, strict=True)]) / self.unit

    def blocks(self, factors: list[Tensor]) -> Iterator[tuple[int, Block]]:
        for index in range(len(factors)):
            yield index, _Restricted(self, factors[:index], factors[index + 1 :])


class _Restricted(Block):
    def __init__(self, objective: Autograd, before: list[Tensor], after: list[Tensor]) -> None:
        self.function = lambda point: objective.value(*before, point, *after)
        self.last: tuple[Tensor, Tensor] | None = None

    def value(self, point: Tensor) -> Tensor:
        if self.last is not None and self.last[0] is point:
            return self.last[1]
        return self.function(point)

    def gradient(self, point: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = point.detach().requires_grad_()
            value = self.function(leaf)
            self.last = point, value.detach()
            if not value.requires_grad:
                return torch.zeros_like(point)
            return torch.autograd.grad(value.sum(), leaf, materialize_grads=True)[0]
