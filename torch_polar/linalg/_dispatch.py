"""Chooses between the compiled kernel and the portable path. Nothing here is differentiable."""

import torch
from torch import Tensor

from . import _kernel, _portable

# Beyond this many columns the kernel's unpacked products lose to LAPACK.
_KERNEL_COLUMNS = 512


def on_kernel(x: Tensor) -> bool:
    """Whether the CPU kernel takes these matrices."""
    if not x.is_cpu:
        return False
    if not _kernel.COMPILED:
        _kernel.warn_once_if_missing()
        return False
    return min(x.shape[-2:]) <= _KERNEL_COLUMNS


def factor(x: Tensor) -> Tensor:
    """The polar factor of each matrix of ``x``, which has one of the kernel's dtypes."""
    if x.numel() == 0:
        return x.new_empty(x.shape)
    if on_kernel(x):
        return torch.ops.torch_polar._factor.default(x)
    return _portable.polar_factor(x)
