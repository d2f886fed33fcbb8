"""Mode products and unfoldings that follow a tensor's memory order, so that they copy nothing.

Axis 0 of every tensor and matrix here is a batch. A batch of one is shared by all.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import tensorly
import torch
from tensorly.tenalg.core_tenalg import mode_dot
from torch import Tensor


@contextmanager
def _torch_backend() -> Iterator[None]:
    """Switch tensorly to torch in this thread. Its own context manager resets every thread."""
    chosen = tensorly.backend.BackendManager._THREAD_LOCAL_DATA.__dict__
    previous = dict(chosen)
    tensorly.set_backend("pytorch", local_threadsafe=True)
    try:
        yield
    finally:
        chosen.clear()
        chosen.update(previous)


def memory_order(tensor: Tensor) -> list[int]:
    """The batch axis, then the others from the outermost in memory to the innermost."""
    strides = tensor.stride()
    return [0, *sorted(range(1, len(strides)), key=lambda axis: -strides[axis])]


def logical(tensor: Tensor, order: list[int]) -> Tensor:
    """Undoes ``permute(order)``."""
    return tensor.permute([order.index(axis) for axis in range(len(order))])


def around(tensor: Tensor, axis: int) -> Tensor:
    """The tensor as (batch, what precedes the axis in memory, the axis, what follows it)."""
    order = memory_order(tensor)
    shape, before = tensor.shape, 1
    for other in order[1 : order.index(axis)]:
        before *= shape[other]
    return tensor.permute(order).reshape(shape[0], before, shape[axis], -1)


def unfold(tensor: Tensor, axis: int) -> Tensor:
    """The fibres along an axis as columns, in no promised order."""
    return around(tensor, axis).transpose(1, 2).flatten(2)


def mode_product(tensor: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """``tensor`` with each fibre along ``axis`` multiplied by the (batch, r, n) ``matrix``."""
    order, blocks = memory_order(tensor), around(tensor, axis)
    count, before, _, after = blocks.shape
    batch, rank, _ = matrix.shape
    if count > 1 or before == 1 or after == 1:
        fibres = blocks.transpose(1, 2).flatten(2)
        if count > 1:
            result = matrix @ fibres
        else:
            with _torch_backend():
                result = mode_dot(fibres[0], matrix.flatten(0, 1), 0)
        order.remove(axis)
        order.insert(1, axis)
    else:
        # tensorly would copy the tensor to unfold a middle mode.
        result = torch.bmm(matrix.flatten(0, 1).expand(before, -1, -1), blocks[0])
        result = result.view(before, batch, rank, after).transpose(0, 1)
    shape = [rank if other == axis else tensor.shape[other] for other in order]
    shape[0] = max(count, batch)
    return logical(result.reshape(shape), order)


def saving(rows: int, columns: int) -> float:
    """Products by matrices with a higher figure should come first: that takes fewest operations."""
    return 1 / rows - 1 / columns


def mode_products(tensor: Tensor, matrices: Mapping[int, Tensor]) -> Tensor:
    """One mode product for each axis in ``matrices``."""
    for axis in sorted(matrices, key=lambda axis: -saving(*matrices[axis].shape[1:])):
        tensor = mode_product(tensor, matrices[axis], axis)
    return tensor


def khatri_rao(rows: list[Tensor]) -> Tensor:
    """Row p of the result is the Kronecker product of row p of every matrix."""
    product = rows[0]
    for other in rows[1:]:
        product = (product.unsqueeze(-1) * other.unsqueeze(-2)).flatten(-2)
    return product
