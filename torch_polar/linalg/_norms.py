"""Sums of squares that are fast, accurate in single precision, and need little memory."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._modes import around, memory_order, unpermute
from ._precision import doubled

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


def energy(tensor: Tensor) -> Tensor:
    """The squared norm of each item along axis 0, in double precision."""
    run = 512
    flat = as_real(tensor.permute(memory_order(tensor)).reshape(len(tensor), -1))
    if flat.shape[1] > 64 * run:
        whole = flat.shape[1] // run * run
        norms = vector_norm(flat[:, :whole].unflatten(1, (-1, run)), dim=2)
        flat = torch.cat([norms, flat[:, whole:]], 1)
    return doubled(flat).square().sum(1)


def fibre_energy(tensor: Tensor, axis: int) -> Tensor:
    """The squared norm of each fibre of a batch of one, with that axis kept."""
    blocks = around(tensor, axis)[0]
    if blocks.shape[2] == 1:
        sums = vector_norm(as_real(blocks[..., 0]), dim=1).square()
    else:  # torch's norm is slow across an outer axis
        cut = 0 if blocks.shape[0] > blocks.shape[2] // 64 else 2
        count = -(-blocks.numel() // PIECE)
        # Small results kept between large temporaries would fragment the heap to the input's size.
        sums = blocks.real.new_empty(len(blocks), blocks.shape[2])
        for piece, part in zip(blocks.chunk(count, cut), sums.chunk(count, cut // 2), strict=True):
            torch.sum(squares(piece), 1, out=part)
    order = memory_order(tensor)
    return unpermute(
        sums.view([1 if other == axis else tensor.shape[other] for other in order]), order
    )
