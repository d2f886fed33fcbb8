"""The Stiefel manifold, real and complex, with the metric Re tr(AᴴB)."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg import at_least_single, polar_factor, tangent
from ._geoopt import geoopt

_Check = tuple[bool, str | None]


def matrix_shape(shape: Sequence[int], ndim: int, blocks: int) -> tuple[int, int]:
    """Rows and columns of each block of the matrix that the last ``ndim`` dimensions hold."""
    if shape[-ndim] % blocks:
        raise ValueError(
            f"blocks={blocks} does not divide the {shape[-ndim]} rows of a weight of shape "
            f"{tuple(shape)}; pass the number of its gates, heads or groups"
        )
    return shape[-ndim] // blocks, math.prod(shape[1 - ndim :])


def as_matrices(x: Tensor, manifold: "Stiefel") -> Tensor:
    """``x`` with the shape ``(*batch, blocks, rows, columns)``."""
    rows, _ = matrix_shape(x.shape, manifold.ndim, manifold.blocks)
    return x.flatten(1 - manifold.ndim).unflatten(-2, (manifold.blocks, rows))


def _geodesic_end(x: Tensor, u: Tensor) -> Tensor:
    """[X U] exp([[A, −UᴴU], [I, A]]) [I; 0] exp(−A) with A = XᴴU (Edelman, Arias and Smith)."""
    x, u = torch.broadcast_tensors(x, u)
    rank, a = x.shape[-1], x.mH @ u
    eye = torch.eye(rank, dtype=a.dtype, device=a.device).expand_as(a)
    generator = torch.cat([torch.cat([a, -u.mH @ u], -1), torch.cat([eye, a], -1)], -2)
    end = torch.cat([x, u], -1) @ generator.matrix_exp()[..., :rank] @ (-a).matrix_exp()
    return polar_factor(end)  # or the exponentials' rounding would pile up over many steps


@functools.cache
def _install_hooks() -> None:
    """Every constraint has a manifold, so a process without one needs none of our global hooks."""
    from ._watch import install  # which imports this module

    install()


class Stiefel(geoopt.Manifold):
    """Real or complex matrices with orthonormal columns (rows, if they are wide).

    A geoopt manifold with the metric Re tr(AᴴB), the polar retraction, and transport by
    projection. Every method takes batches.

    Args:
        ndim: How many trailing dimensions make one matrix. The first of them indexes the rows
            and the others are flattened to columns, so 4 suits the kernel of a ``Conv2d``.
        blocks: The rows form this many equal blocks, and each block is orthonormal on its own.

    Example:
        >>> import torch, torch_polar as tp
        >>> manifold = tp.Stiefel()
        >>> x = manifold.random(6, 2, dtype=torch.complex64)
        >>> u = manifold.proju(x, torch.randn_like(x))
        >>> manifold.check_point_on_manifold(manifold.retr(x, u))
        True
    """

    name = "Stiefel"
    reversible = False
    blocks = 1  # for manifolds that were pickled without it

    def __init__(self, *, ndim: int = 2, blocks: int = 1) -> None:
        if not isinstance(ndim, int) or ndim < 2:
            raise ValueError(f"ndim must be an integer of at least 2, got {ndim!r}")
        if type(blocks) is not int or blocks < 1:
            raise ValueError(f"blocks must be an integer of at least 1, got {blocks!r}")
        super().__init__()
        self.ndim = ndim
        self.blocks = blocks
        _install_hooks()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _install_hooks()

    def extra_repr(self) -> str:
        settings = (("ndim", self.ndim, 2), ("blocks", self.blocks, 1))
        return ", ".join(f"{name}={value}" for name, value, usual in settings if value != usual)

    def _on_tall(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """``function`` of the tensors seen as tall matrices, in single precision or better."""
        x = tensors[0]
        rows, columns = matrix_shape(x.shape, self.ndim, self.blocks)
        matrices = [as_matrices(t, self).to(at_least_single(t.dtype)) for t in tensors]
        with (
            contextlib.nullcontext() if x.is_meta else torch.autocast(x.device.type, enabled=False)
        ):
            return function(*(m.mT if rows < columns else m for m in matrices))

    def _map(self, function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        """As ``_on_tall``, for a result that is laid out like ``x``."""
        rows, columns = matrix_shape(x.shape, self.ndim, self.blocks)
        result = self._on_tall(function, x, *others)
        result = (result.mT if rows < columns else result).flatten(-3, -2)
        result = result.unflatten(-1, x.shape[1 - self.ndim :])
        return result.to(x.dtype) if x.dtype != at_least_single(x.dtype) else result

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point of the manifold: the polar factor of ``x``."""
        self.assert_check_point(x)
        return polar_factor(as_matrices(x, self)).reshape(x.shape)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of ``u`` that is tangent at ``x``: U − X sym(XᴴU)."""
        return self._map(tangent, x, u)

    egrad2rgrad = proju

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The polar factor of ``x + u``."""
        return self.projx(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Where the geodesic that leaves ``x`` with the tangent velocity ``u`` is at time 1."""
        return self._map(_geodesic_end, x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """Not offered: the geodesic between two points has no closed form."""
        raise NotImplementedError(
            "Stiefel has no logmap or dist, because the geodesic between two points has no closed "
            "form. For nearby points, proju(x, y - x) is the logarithm to second order, and "
            "(x - y).norm() is a lower bound on the distance."
        )

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """Not offered, for the reason that :meth:`logmap` gives."""
        return self.norm(x, self.logmap(x, y), keepdim=keepdim)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Carry ``v`` from the tangent space at ``x`` to that at ``y``, by projection."""
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """Re tr(UᴴV), one real number for each matrix. ``v`` defaults to ``u``."""
        product = u.conj() * (u if v is None else v)
        return product.real.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def random(
        self,
        *size: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Points of shape ``size`` drawn from the uniform (Haar) distribution."""
        gaussian = torch.randn(*size, dtype=dtype, device=device, generator=generator)
        return geoopt.ManifoldTensor(self.projx(gaussian), manifold=self)

    def origin(
        self,
        *size: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Identity matrices of shape ``size``. ``seed`` is part of geoopt's interface, unused."""
        point = torch.zeros(*size, dtype=dtype, device=device)
        self.assert_check_point(point)
        as_matrices(point, self).diagonal(dim1=-2, dim2=-1).fill_(1)
        return geoopt.ManifoldTensor(point, manifold=self)

    def _check_shape(self, shape: Sequence[int], name: str) -> _Check:
        if len(shape) >= self.ndim:
            return True, None
        return False, f"`{name}` needs at least {self.ndim} dimensions, got shape {tuple(shape)}"

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> _Check:
        gram = self._on_tall(lambda m: m.mH @ m, x)
        eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        if torch.allclose(gram, eye, atol=atol, rtol=rtol):
            return True, None
        return False, f"max|XᴴX − I| is {(gram - eye).abs().max():.3g} ({atol=}, {rtol=})"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> _Check:
        overlap = self._on_tall(lambda m, z: m.mH @ z, x, u)
        defect = (overlap + overlap.mH).abs()
        size = self.norm(x, u.to(overlap.dtype))[..., None, None, None]
        if (defect <= atol + rtol * size).all():
            return True, None
        return False, f"max|XᴴU + UᴴX| is {defect.max():.3g} ({atol=}, {rtol=})"
