"""Computing ``x @ factor`` once for several layers that are called on the same tensor."""

import threading
import weakref
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._compat import version_of


@dataclass(slots=True)
class _Product:
    """A product that some of the layers have yet to use, and what it was computed from."""

    value: Tensor
    factor: Tensor
    stamp: tuple[Any, ...]
    snapshot: Tensor | None  # an inference tensor has no version, so its values are compared
    users: set[int]
    watch: weakref.ref[Tensor]  # drops the product when its input dies


class SharedInput:
    """What a group of ``size`` layers has in common. Copies and pickles of it start empty."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._products: dict[tuple[int, int], _Product] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedInput, (self.size,)

    def project(self, user: object, x: Tensor, factor: Tensor) -> Tensor:
        """``x @ factor``, taken from another layer of the group if that has just computed it."""
        if not _can_share(x, factor):
            return x @ factor
        if not torch.is_grad_enabled():
            return self._product(id(user), x, factor)
        with torch.no_grad():
            value = self._product(id(user), x, factor)
        return _KnownProduct.apply(x, factor, value.detach())

    def _product(self, user: int, x: Tensor, factor: Tensor) -> Tensor:
        products, key = self._products, (id(x), threading.get_ident())
        device, inference = "cpu" if x.is_cpu else x.device.type, x.is_inference()
        stamp = (
            None if inference else version_of(x),
            version_of(factor),
            torch.is_inference_mode_enabled(),
            torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device),
        )
        known = products.pop(key, None)
        if (
            known is None
            or user in known.users
            or known.factor is not factor
            or known.stamp != stamp
            or (known.snapshot is not None and not torch.equal(known.snapshot, x))
        ):
            watch = weakref.ref(x, lambda _: products.pop(key, None))
            snapshot = x.clone() if inference else None
            known = _Product(x @ factor, factor, stamp, snapshot, set(), watch)
        known.users.add(user)
        if len(known.users) < self.size:
            products[key] = known
        return known.value


def _can_share(x: Tensor, factor: Tensor) -> bool:
    """Tracers and function transforms must see each product, and changes must be detectable."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or type(x) is not Tensor:
        return False
    if x.is_nested or x.is_sparse or x.is_meta or factor.is_inference():
        return False
    unwrap = torch.func.debug_unwrap
    # Comparing values on an accelerator would wait for it, which costs more than the product.
    return (x.is_cpu or not x.is_inference()) and unwrap(x) is x and unwrap(factor) is factor


class _KnownProduct(torch.autograd.Function):
    """Gives a product its derivative, so that each layer has a graph of its own.

    A shared graph would keep the input alive, and would differ when a checkpoint recomputes it.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, factor: Tensor, value: Tensor) -> Tensor:
        ctx.save_for_backward(x, factor)
        ctx.save_for_forward(x, factor)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        x, factor = (tensor.to(grad.dtype) for tensor in ctx.saved_tensors)
        of_x = of_factor = None
        if ctx.needs_input_grad[0]:
            of_x = grad @ factor.mH
        if ctx.needs_input_grad[1]:
            of_factor = x.reshape(-1, len(factor)).mH @ grad.reshape(-1, factor.shape[1])
        return of_x, of_factor, None

    @staticmethod
    def jvp(ctx: Any, of_x: Tensor, of_factor: Tensor, _: Tensor) -> Tensor:
        x, factor = ctx.saved_tensors
        return of_x @ factor + x @ of_factor
