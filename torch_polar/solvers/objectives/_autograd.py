"""Any real function f(U₁, …, U_d), with gradients from autograd."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...linalg import to_host
from ..engine import Block, Factors, Objective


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


@dataclass(frozen=True)
class Autograd(Objective):
    """``function`` takes a batch of each factor, and gives a batch of values."""

    function: Callable[..., Tensor]
    order: Sequence[int]

    @classmethod
    def of(cls, function: Callable[..., Tensor], start: Factors) -> "Autograd":
        """From the user's function of single matrices, which is tried at the start."""

        def one(*matrices: Tensor) -> Tensor:
            return checked_value(function(*matrices))

        def in_turn(*factors: Tensor) -> Tensor:
            return torch.stack([one(*point) for point in zip(*factors, strict=True)])

        with torch.enable_grad():
            if not one(*(x[0].detach().requires_grad_() for x in start)).requires_grad:
                raise ValueError(
                    "the objective does not depend on its arguments through autograd; "
                    "use torch operations, and do not detach"
                )
        batched: Callable[..., Tensor] = in_turn
        if len(start[0]) > 1:
            with suppress(RuntimeError):  # vmap cannot follow branches on values or .item()
                torch.vmap(one)(*start)
                batched = torch.vmap(one)
        return cls(batched, range(len(start)))

    def block(self, index: int, factors: Factors, cache: Any) -> tuple[Block, None]:
        return _Restricted(self.function, factors[:index], factors[index + 1 :]), None


@dataclass(frozen=True)
class _Restricted(Block):
    function: Callable[..., Tensor]
    before: Factors
    after: Factors

    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        with torch.enable_grad():
            leaf = point.detach().requires_grad_()
            value = self.function(*self.before, leaf, *self.after)
            if not value.requires_grad:
                return to_host(value), torch.zeros_like(point)
            return to_host(value), torch.autograd.grad(value.sum(), leaf, materialize_grads=True)[0]
