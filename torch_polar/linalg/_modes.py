"""Mode products and unfoldings that follow a tensor's memory order, so that they copy nothing.

Axis 0 of every tensor and matrix here is a batch. Where one batch is shorter than the other, each
of its items serves a run of the other's: a tensor is shared by all its starts.
"""

import math
from collections.abc import Mapping

import torch
from tensorly import tenalg
from torch import Tensor

from .._compat import tensorly_on_torch
from ._dispatch import on_kernel
from ._precision import doubled
from ._registry import is_watched
from ._tenalg import is_narrow, tenalg_backend

# Up to this many multiply-adds, one call of the kernel is quicker than torch's several.
_SMALL = 1 << 21
# Longer fibres than this have a Gram matrix that is out of the cache, so BLAS takes them.
_LONGEST_FIBRE = 512


def memory_order(tensor: Tensor) -> list[int]:
    """The batch axis, then the others from the outermost in memory to the innermost."""
    strides = tensor.stride()
    return [0, *sorted(range(1, len(strides)), key=lambda axis: -strides[axis])]


def _unpermute(tensor: Tensor, order: list[int]) -> Tensor:
    """Undoes ``permute(order)``."""
    return tensor.permute([order.index(axis) for axis in range(len(order))])


def _around(tensor: Tensor, axis: int, order: list[int] | None = None) -> Tensor:
    """The tensor as (batch, what precedes the axis in memory, the axis, what follows it)."""
    order, shape = order or memory_order(tensor), tensor.shape
    before = math.prod(shape[other] for other in order[1 : order.index(axis)])
    return tensor.permute(order).reshape(shape[0], before, shape[axis], -1)


def unfold(tensor: Tensor, axis: int) -> Tensor:
    """The fibres along an axis as columns, in no promised order."""
    return _around(tensor, axis).transpose(1, 2).flatten(2)


def mode_product(tensor: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """``tensor`` with each fibre along ``axis`` multiplied by the (batch, r, n) ``matrix``."""
    if is_narrow(tensor, *matrix.shape[1:]):
        if len(tensor) == len(matrix) == 1:
            return _through_tensorly(tensor, matrix[0], axis)
        if not is_watched(tensor, matrix):  # tensorly has no batch of matrices
            return _by_kernel(tensor, matrix.mH, axis, False)
    order, shape = memory_order(tensor), list(tensor.shape)
    blocks = _around(tensor, axis, order)
    count, before, size, after = blocks.shape
    batch, shape[axis], _ = matrix.shape
    shape[0] = max(count, batch)
    if batch > count:  # the matrices that share a tensor take one pass over it
        matrix = matrix.reshape(count, -1, size)
    elif count > batch > 1:
        matrix = matrix.repeat_interleave(count // batch, 0)
    if count == 1 and before > 1 and after > 1:
        # tensorly would copy the tensor to unfold a middle mode.
        result = torch.bmm(matrix.expand(before, -1, -1), blocks[0])
        result = result.view(before, batch, -1).transpose(0, 1)
    elif shape[0] > 1:
        result = matrix @ blocks.transpose(1, 2).flatten(2)
        order.insert(1, order.pop(order.index(axis)))
    elif after > 1:
        result = _through_tensorly(blocks.view(size, after), matrix[0], 0)
    else:  # with the roles swapped, BLAS streams the tensor at twice the speed
        result = _through_tensorly(matrix[0].mT, blocks.view(before, size), 0)
    return _unpermute(result.reshape([shape[other] for other in order]), order)


def _through_tensorly(tensor: Tensor, matrix: Tensor, axis: int) -> Tensor:
    with tensorly_on_torch(tenalg_backend()):
        return tenalg.mode_dot(tensor, matrix, axis)


def _by_kernel(tensor: Tensor, factor: Tensor, axis: int, split: bool) -> Tensor:
    return torch.ops.torch_polar._project.default(tensor, factor.resolve_conj(), axis, split)


def is_small(tensor: Tensor, width: int) -> bool:
    """Whether the kernel should take a product that meets each entry ``width`` times."""
    return tensor.numel() * width <= _SMALL * tensor.shape[0] and on_kernel(tensor)


def project(tensor: Tensor, factor: Tensor, axis: int, split: bool = False) -> Tensor:
    """The mode product with Uᴴ, for U of shape (batch, n, r). It is not differentiable.

    If ``split``, each column of U is an item of the batch, so the axis keeps a size of 1.
    """
    count, _, rank = factor.shape
    count, rank = (count * rank, 1) if split else (count, rank)
    if is_small(tensor, max(4, rank)) or (
        count > 1 and is_narrow(tensor, rank, tensor.shape[axis])
    ):
        return _by_kernel(tensor, factor, axis, split)
    return mode_product(tensor, factor.mH.reshape(count, rank, -1), axis)


def gram(tensor: Tensor, axis: int) -> Tensor:
    """V Vᴴ in double precision, for the unfolding V."""
    if tensor.shape[axis] <= _LONGEST_FIBRE and on_kernel(tensor):
        return torch.ops.torch_polar._gram.default(tensor, axis)
    run = max(256, (1 << 20) // tensor.shape[axis])  # columns widened at a time
    first, *others = unfold(tensor, axis).split(run, 2)
    total = outer_square(doubled(first))
    for piece in others:
        total += outer_square(doubled(piece))
    return total


def outer_square(matrix: Tensor) -> Tensor:
    """V Vᴴ. torch has no Hermitian product, so a large one is built from its upper blocks."""
    half = matrix.shape[1] // 2
    if half < 96 or matrix.shape[2] < 1024:
        return matrix @ matrix.mH
    top, bottom = matrix[:, :half], matrix[:, half:]
    corner = top @ bottom.mH
    rows = [outer_square(top), corner], [corner.mH, outer_square(bottom)]
    return torch.cat([torch.cat(row, 2) for row in rows], 1)


def reduction(rows: int, columns: int) -> float:
    """Products by matrices with a higher figure should come first: that takes fewest operations."""
    return 1 / rows - 1 / columns


def mode_products(tensor: Tensor, matrices: Mapping[int, Tensor]) -> Tensor:
    """One mode product for each axis in ``matrices``."""
    # Between equals the inner axis goes first, since it is read with the shorter strides.
    strides = tensor.stride()
    for axis in sorted(matrices, key=lambda x: (-reduction(*matrices[x].shape[1:]), strides[x])):
        tensor = mode_product(tensor, matrices[axis], axis)
    return tensor


def khatri_rao(rows: list[Tensor]) -> Tensor:
    """Row p of the result is the Kronecker product of row p of every matrix."""
    product = rows[0]
    for other in rows[1:]:
        product = (product.unsqueeze(-1) * other.unsqueeze(-2)).flatten(-2)
    return product


def rank_one_sum(weights: Tensor, factors: list[Tensor]) -> Tensor:
    """Σ_p weights[..., p] · u₁ₚ ⊗ ⋯ ⊗ u_dₚ."""
    half = len(factors) // 2
    left, right = (khatri_rao([x.mT for x in part]) for part in (factors[:half], factors[half:]))
    tensor = (left.mT * weights.unsqueeze(-2)) @ right
    return tensor.view(*weights.shape[:-1], *(factor.shape[-2] for factor in factors))
