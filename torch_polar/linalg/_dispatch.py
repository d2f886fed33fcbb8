"""Chooses between the compiled kernels and the portable path. Nothing here is differentiable."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from . import _cuda, _derivative, _kernel, _portable, _products

# Beyond this many columns the kernel's unpacked products lose to LAPACK.
_KERNEL_COLUMNS = 512
# One CUDA block takes a whole matrix. Larger ones need the whole GPU, and so torch's products.
_CUDA_COLUMNS, _CUDA_ENTRIES = 64, 1 << 17


def on_kernel(x: Tensor) -> bool:
    """Whether the CPU kernel takes these matrices."""
    if not x.is_cpu:
        return False
    if not _kernel.COMPILED:
        _kernel.warn_once_if_missing()
        return False
    return min(x.shape[-2:]) <= _KERNEL_COLUMNS


def _fits_a_block(x: Tensor) -> bool:
    rows, columns = x.shape[-2:]
    return min(rows, columns) <= _CUDA_COLUMNS and rows * columns <= _CUDA_ENTRIES


@contextmanager
def _lazy_views() -> Iterator[None]:
    """A dispatch mode runs operators with lazy conjugation off, which would make ``mH`` ``mT``."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        yield


def factor(x: Tensor) -> Tensor:
    """The polar factor of each matrix of ``x``, which has one of the kernel's dtypes."""
    if x.numel() == 0:
        return x.new_empty(x.shape)
    if on_kernel(x):
        return torch.ops.torch_polar._factor.default(x)
    with _lazy_views():
        if x.is_cuda and not _fits_a_block(x):
            return _products.polar_factor(x)
        if x.is_cuda and _cuda.usable(x.device):
            return _cuda.factor(x)
        return _portable.polar_factor(x)


def derivative(x: Tensor, u: Tensor, direction: Tensor) -> Tensor:
    """The derivative of ``u``, the polar factor of ``x``, in ``direction``."""
    if x.numel() and on_kernel(x):
        return torch.ops.torch_polar._derivative.default(x, u, direction)
    with _lazy_views():
        if x.numel() and x.is_cuda and _fits_a_block(x) and _cuda.usable(x.device):
            return _cuda.derivative(x, u, direction)
        return _derivative.derivative(x, u, direction).contiguous()
