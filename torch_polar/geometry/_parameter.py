"""A parameter that carries the Stiefel manifold."""

import copy
import sys
from typing import Any

import torch
from torch import Tensor

from ._geoopt import geoopt
from ._stiefel import Stiefel


def is_sharded(tensor: Tensor) -> bool:
    """Whether FSDP or tensor parallelism has spread ``tensor`` over processes."""
    # No DTensor exists before its module is imported, which is slow and not in every build.
    distributed = sys.modules.get("torch.distributed.tensor")
    if distributed is not None and isinstance(tensor, distributed.DTensor):
        return True
    return getattr(tensor, "_fsdp_flattened", False)


def nearest_point(data: Tensor, manifold: Stiefel, name: str) -> Tensor:
    """``data``, checked and projected, in new storage. ``name`` is for the error messages."""
    if not isinstance(data, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(data).__name__}; use torch.as_tensor")
    if is_sharded(data):
        raise ValueError(f"{name} is sharded, and orthogonality needs the whole matrix; use DDP")
    if data.layout != torch.strided or not (data.is_floating_point() or data.is_complex()):
        raise TypeError(
            f"{name} must be dense and floating point or complex, got {data.dtype} with layout "
            f"{data.layout}; convert it with .to_dense() or .float()"
        )
    if data.dim() < manifold.ndim:
        raise ValueError(
            f"{name} must have at least {manifold.ndim} dimensions, got shape "
            f"{tuple(data.shape)}; a unit vector is a matrix of shape (n, 1)"
        )
    if not data.is_meta and not data.isfinite().all():
        raise ValueError(f"{name} holds a NaN or an infinity; initialise it with finite values")
    return manifold.projx(data.detach())


class StiefelParameter(geoopt.ManifoldParameter):
    """A parameter that starts as the polar factor of ``data`` and is kept orthonormal.

    Args:
        data: Shape ``(*batch, n, r)``, real or complex, tall or wide. It is not changed.
        requires_grad: As for ``torch.nn.Parameter``.
        ndim: How many trailing dimensions make one matrix, as for :class:`Stiefel`.

    Example:
        >>> u = StiefelParameter(torch.randn(8, 3))
        >>> torch.allclose(u.mH @ u, torch.eye(3), atol=1e-5)
        True
    """

    manifold: Stiefel

    def __new__(
        cls, data: Tensor, requires_grad: bool = True, *, ndim: int = 2
    ) -> "StiefelParameter":
        manifold = Stiefel(ndim=ndim)
        return _rebuild(cls, nearest_point(data, manifold, "data"), requires_grad, ndim)

    def __repr__(self) -> str:
        values = self.data.requires_grad_(self.requires_grad)
        return f"Parameter on {self.manifold} containing:\n{values!r}"

    # Copies keep every bit, where geoopt's would call the constructor and project again.
    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _rebuild, (type(self), self.data, self.requires_grad, self.manifold.ndim)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StiefelParameter":
        twin = _rebuild(type(self), self.data.clone(), self.requires_grad, self.manifold.ndim)
        memo[id(self)] = twin
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin


def _rebuild(cls: Any, data: Tensor, requires_grad: bool, ndim: int) -> StiefelParameter:
    """Wrap ``data`` as it is. Pickles name this function, so it must stay where it is."""
    parameter: Any = Tensor._make_subclass(cls, data, requires_grad)
    parameter.manifold = Stiefel(ndim=ndim)
    return parameter
