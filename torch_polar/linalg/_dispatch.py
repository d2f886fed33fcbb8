"""Chooses between the compiled kernels and the portable path. Nothing here is differentiable."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from . import _cuda, _derivative, _kernel, _portable, _products

# Where a row of the small factor has this many bytes, the kernel's stable route loses to LAPACK.
_LAPACK_ROW_BYTES = 2800
# One CUDA block takes a whole matrix. Larger ones need the whole GPU, and so torch's products.
_CUDA_COLUMNS, _CUDA_ENTRIES = 64, 1 << 17


def on_kernel(x: Tensor) -> bool:
    """Whether the CPU kernel takes this tensor."""
    if not x.is_cpu:
        return False
    if not _kernel.COMPILED:
        _kernel.warn_once_if_missing()
        return False
    return True


def _fits_a_block(x: Tensor) -> bool:
    rows, columns = x.shape[-2:]
    return min(rows, columns) <= _CUDA_COLUMNS and rows * columns <= _CUDA_ENTRIES


@contextmanager
def _lazy_views() -> Iterator[None]:
    """A dispatch mode runs operators with lazy conjugation off, which would make ``mH`` ``mT``."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        yield


def _looks_ill_conditioned(x: Tensor) -> bool:
    """Whether XᴴX turns a fixed vector as far as it does for a square Gaussian matrix."""
    x = x if x.shape[-2] >= x.shape[-1] else x.mT
    probe = _portable.irregular(x.shape[-1], x).unsqueeze(1)
    image = (x @ probe).mH @ x
    cosine = (image @ probe).abs() / image.norm(dim=-1, keepdim=True) / probe.norm()
    return not (cosine > 0.75).any()


def _large_factor(x: Tensor) -> Tensor:
    """The kernel where its fast routes apply, and else an SVD."""
    if _looks_ill_conditioned(x):
        return _portable.by_svd(x)
    u = torch.ops.torch_polar._factor.default(x, False)
    given_up = u[..., 0, 0].isnan()
    if given_up.any():
        u[given_up] = _portable.by_svd(x[given_up])
    return u


def factor(x: Tensor) -> Tensor:
    """The polar factor of each matrix of ``x``, which has one of the kernel's dtypes."""
    if x.numel() == 0:
        return x.new_empty(x.shape)
    if on_kernel(x) and min(x.shape[-2:]) * x.element_size() < _LAPACK_ROW_BYTES:
        return torch.ops.torch_polar._factor.default(x, True)
    with _lazy_views():
        if on_kernel(x):
            return _large_factor(x)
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
