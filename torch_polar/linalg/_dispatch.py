"""Chooses between the compiled kernels and the portable path. Nothing here is differentiable."""

import torch
from torch import Tensor

from .._compat import lazy_views
from . import _cuda, _kernel, _large, _portable, _products

# One CUDA block takes a whole matrix. Larger ones need the whole GPU, and so torch's products.
# A long batch fills the GPU with blocks, so it may have twice the columns.
_CUDA_COLUMNS, _CUDA_ENTRIES, _CUDA_LONG_BATCH = 64, 1 << 17, 128


def on_kernel(x: Tensor) -> bool:
    """Whether the CPU kernel takes this tensor."""
    if not x.is_cpu:
        return False
    if not _kernel.COMPILED:
        _kernel.warn_once_if_missing()
        return False
    return True


def on_cuda_kernel(x: Tensor, long_batch: bool = False) -> bool:
    """Whether the CUDA kernel takes this tensor. With ``long_batch``, any batch counts as long."""
    rows, columns = x.shape[-2:]
    room = 2 if long_batch or x.numel() >= _CUDA_LONG_BATCH * rows * columns else 1
    fits = min(rows, columns) <= room * _CUDA_COLUMNS and rows * columns <= room**2 * _CUDA_ENTRIES
    return x.is_cuda and fits and x.numel() > 0 and _cuda.usable(x.device)


def factor(x: Tensor) -> Tensor:
    """The polar factor of each matrix of ``x``, which has one of the kernel's dtypes."""
    if x.numel() == 0:
        return x.new_empty(x.shape)
    if on_kernel(x) and not _large.is_large(x):
        return torch.ops.torch_polar._factor.default(x, False)  # any input
    with lazy_views():
        if on_kernel(x):
            return _large.polar_factor(x)
        if on_cuda_kernel(x):
            return _cuda.factor(x)
        return _products.polar_factor(x) if x.is_cuda else _portable.polar_factor(x)


def derivative(x: Tensor, u: Tensor, direction: Tensor) -> Tensor:
    """The derivative of ``u``, the polar factor of ``x``, in ``direction``."""
    if x.numel() == 0:
        return x.new_empty(x.shape)
    if on_kernel(x):
        return torch.ops.torch_polar._derivative.default(x, u, direction)
    with lazy_views():
        return (_cuda if on_cuda_kernel(x) else _products).derivative(x, u, direction)
