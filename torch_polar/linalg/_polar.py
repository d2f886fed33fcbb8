"""The public polar decomposition."""

import torch
from torch import Tensor

from . import _portable
from ._kernel import DTYPES
from ._ops import differentiable_factor, differentiable_rotation
from ._precision import doubled
from ._registry import refuse_traced_transform

_HALF = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}


def _working_copy(x: Tensor) -> Tensor:
    """``x`` checked, in a dtype of the kernel."""
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor, got {type(x).__name__}; use torch.as_tensor(x)")
    if x.dim() < 2:
        raise ValueError(
            f"x must have shape (*batch, m, n), got {tuple(x.shape)}; "
            "for one column use x.reshape(-1, 1)"
        )
    if x.layout != torch.strided:
        raise TypeError(f"x must be dense, got layout {x.layout}; use x.to_dense()")
    if x.dtype in DTYPES:
        return x
    if x.dtype in _HALF:
        return x.to(_HALF[x.dtype])
    raise TypeError(f"x must be floating point or complex, got {x.dtype}; use x.float()")


def polar_factor(x: Tensor, *, special: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns (rows, if ``x`` is wide).

    It equals ``U @ Vh`` from the thin SVD of ``x``, and ``polar_factor(a.mH @ b)`` solves the
    orthogonal Procrustes problem of minimising ‖a Q − b‖. With up to 512 columns the result is
    accurate to 50 eps, at any condition number and scale. It is differentiable to any order
    wherever ``x`` has full rank, even where singular values repeat. A matrix that holds a NaN or an
    infinity gives NaN, and leaves the rest of the batch alone.

    Args:
        x: Shape ``(*batch, m, n)``, real or complex. Half types are computed in float32.
        special: Give the nearest rotation, whose determinant is 1. ``x`` must be real and square.
            It is differentiable wherever it is unique.

    Returns:
        U, with the shape and dtype of ``x``.

    Example:
        >>> import torch, torch_polar as tp
        >>> u = tp.polar_factor(torch.randn(100, 8, 3))
        >>> torch.allclose(u.mH @ u, torch.eye(3), atol=1e-5)
        True
    """
    work = _working_copy(x)
    if special:
        refuse_traced_transform()
    if special and x.is_complex():
        raise TypeError(f"special=True takes real matrices, got {x.dtype}; leave it out")
    if special and x.shape[-2] != x.shape[-1]:
        raise ValueError(
            f"special=True takes square matrices, got shape {tuple(x.shape)}; only those have a "
            "determinant, so leave it out"
        )
    u = differentiable_rotation(work) if special else differentiable_factor(work)
    return u if work is x else u.to(x.dtype)


def polar(x: Tensor, *, side: str = "right") -> tuple[Tensor, Tensor]:
    """The polar decomposition, as ``scipy.linalg.polar`` defines it.

    Args:
        x: Shape ``(*batch, m, n)``, as for :func:`polar_factor`.
        side: Where H stands: ``"right"`` gives ``x = U @ H``, and ``"left"`` gives ``x = H @ U``.

    Returns:
        U of shape ``(*batch, m, n)``, and the Hermitian semidefinite H. That is n×n on the right,
        and m×m on the left.

    Example:
        >>> import torch, torch_polar as tp
        >>> x = torch.randn(5, 3, dtype=torch.complex128)
        >>> u, h = tp.polar(x)
        >>> torch.allclose(u @ h, x)
        True
    """
    if side not in ("right", "left"):
        raise ValueError(f"side must be 'right' (x = U @ H) or 'left' (x = H @ U), got {side!r}")
    refuse_traced_transform()
    work = _working_copy(x)
    u = differentiable_factor(work)
    pair = (u, work) if side == "right" else (u.mH, work.mH)
    half = _portable.inner(doubled(pair[0]) / 2, doubled(pair[1]))
    return u.to(x.dtype), (half + half.mH).to(x.dtype)
