"""Sums of squares that are fast, accurate in single precision, and need little memory."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._dispatch import on_kernel
from ._kernel import DTYPES
from ._modes import memory_order
from ._precision import doubled
from ._registry import is_watched

# Entries in a piece of a tensor that is worked on while it sits in the cache.
PIECE = 1 << 17


def as_real(x: Tensor) -> Tensor:
    """``x`` with real and imaginary parts side by side in its last axis."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x


def squares(x: Tensor) -> Tensor:
    """|x|², entry by entry."""
    return torch.addcmul(x.real.square(), x.imag, x.imag) if x.is_complex() else x.square()


def all_finite(x: Tensor) -> bool:
    """Whether no entry is NaN or infinite. A finite sum shows it at a tenth of the cost."""
    return bool(x.detach().sum().isfinite() or x.isfinite().all())


def real_dot(a: Tensor, b: Tensor) -> Tensor:
    """Re tr(AᴴB) for each pair of small matrices. The last sum is in double precision."""
    return doubled((a.conj() * b).real.sum(1)).sum(1)


def _is_compiled(tensor: Tensor) -> bool:
    return not is_watched(tensor) and on_kernel(tensor)


def energy(tensor: Tensor) -> Tensor:
    """The squared norm of each item along axis 0, in double precision."""
    run = 512
    # The kernel sums runs in the tensor's own precision, as the next lines do for a large one.
    suited = tensor.dtype in (DTYPES if tensor.numel() > 64 * run * len(tensor) else DTYPES[1::2])
    if suited and tensor.dim() > 1 and tensor.numel() and _is_compiled(tensor):
        return torch.ops.torch_polar._energies.default(tensor)
    flat = as_real(tensor.permute(memory_order(tensor)).reshape(len(tensor), -1))
    if flat.shape[1] > 64 * run:
        whole = flat.shape[1] // run * run
        norms = vector_norm(flat[:, :whole].unflatten(1, (-1, run)), dim=2)
        flat = torch.cat([norms, flat[:, whole:]], 1)
    return doubled(flat).square().sum(1)


def fibre_energy(tensor: Tensor, axis: int) -> Tensor:
    """The squared norm of each fibre, with that axis kept."""
    if _is_compiled(tensor):
        return torch.ops.torch_polar._fibre_energies.default(tensor, axis)
    # Whole squares would double the memory.
    first, *others = tensor.chunk(min(16, -(-tensor.numel() // PIECE)), axis)
    sums = squares(first).sum(axis, keepdim=True)
    for piece in others:
        sums += squares(piece).sum(axis, keepdim=True)
    return sums
