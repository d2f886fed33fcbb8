"""The kernel's mode product, as a backend for tensorly's tensor algebra."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from tensorly.tenalg import core_tenalg
from torch import Tensor

from ._dispatch import on_kernel
from ._kernel import DTYPES, instruction_set
from ._registry import is_plain, is_tracing

# With both sizes of the matrix above this, a tuned BLAS is as quick as the kernel. With AVX the
# kernel stays near the processor's peak for longer, and elsewhere BLAS may have matrix units.
_WIDEST = 512 if instruction_set().startswith("avx") else 64
_NUMPY_DTYPES = tuple(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))


def is_narrow(tensor: Tensor, rows: int, columns: int) -> bool:
    """Whether the kernel takes the product of ``tensor`` with a matrix of this shape."""
    fits = 0 < min(rows, columns) <= _WIDEST and tensor.dtype in DTYPES
    return fits and tensor.numel() > 0 and on_kernel(tensor)


def _by_kernel(tensor: Tensor, matrix: Tensor, mode: int, adjoint: bool = False) -> Tensor:
    """The result has the memory order of ``tensor``. It is not differentiable."""
    if tensor.is_conj():  # torch would conjugate a copy of it
        return _by_kernel(tensor.conj(), matrix.conj(), mode, adjoint).conj_physical_()
    return torch.ops.torch_polar._mode_dot.default(tensor, matrix, mode, adjoint)


def kernel_mode_dot(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor | None:
    """The kernel's product with a matrix of any width, or None if the kernel cannot take it.

    The result has the memory order of ``tensor``. It is not differentiable.
    """
    if is_tracing() or torch.is_autocast_enabled("cpu"):
        return None
    plain = all(is_plain(x) and x.layout == torch.strided and x.numel() for x in (tensor, matrix))
    if not (plain and matrix.dtype == tensor.dtype in DTYPES and matrix.is_cpu):
        return None
    if not on_kernel(tensor) or matrix.dim() != 2 or matrix.shape[1] != tensor.shape[mode]:
        return None
    with torch.no_grad():
        return _by_kernel(tensor, matrix, mode % tensor.dim())


class _ModeProduct(torch.autograd.Function):
    """Reverse mode, to any order. Every other transform takes tensorly's own functions."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
        wanted = ctx.needs_input_grad
        ctx.save_for_backward(tensor if wanted[1] else None, matrix if wanted[0] else None)
        ctx.mode = mode
        return _by_kernel(tensor, matrix, mode)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        (tensor, matrix), grad, mode = ctx.saved_tensors, grads[0], ctx.mode
        grad_tensor = grad_matrix = None
        if matrix is not None:
            grad_tensor = (grad.transpose(mode, -1) @ matrix.conj()).transpose(mode, -1)
        if tensor is not None:
            left, right = (x.transpose(mode, 0).reshape(x.shape[mode], -1) for x in (grad, tensor))
            grad_matrix = left @ right.mH
        return grad_tensor, grad_matrix, None


def _as_tensor(x: Any) -> Tensor | None:
    """``x`` as a tensor on the same memory, or None if the kernel cannot read it."""
    if type(x) in (np.ndarray, np.memmap):
        readable = x.dtype in _NUMPY_DTYPES and x.flags.writeable and x.flags.aligned
        even = all(stride >= 0 and stride % x.itemsize == 0 for stride in x.strides)
        return torch.from_numpy(x) if readable and even else None
    return x if is_plain(x) and x.layout == torch.strided else None


def _operands(tensor: Any, matrix: Any, mode: int, adjoint: bool) -> tuple[Tensor, Tensor] | None:
    """Both as tensors, if they make a valid product that the kernel takes."""
    if is_tracing() or torch.is_autocast_enabled("cpu"):
        return None
    x, m = _as_tensor(tensor), _as_tensor(matrix)
    if x is None or m is None or (x is tensor) != (m is matrix) or m.dtype != x.dtype:
        return None
    shape, sizes = x.shape, m.shape
    if len(sizes) not in (1, 2) or len(shape) < 2 or not -len(shape) <= mode < len(shape):
        return None
    aligned = sizes[0 if adjoint else -1] == shape[mode] and m.is_cpu
    return (x, m) if aligned and is_narrow(x, *(*sizes, 1)[:2]) else None


def mode_dot(tensor: Any, matrix_or_vector: Any, mode: int, transpose: bool = False) -> Any:
    """As ``tensorly.tenalg.mode_dot``, which also gives the errors."""
    operands = _operands(tensor, matrix_or_vector, mode, transpose)
    if operands is None:
        return core_tenalg.mode_dot(tensor, matrix_or_vector, mode, transpose)
    (x, matrix), adjoint, mode = operands, bool(transpose), mode % operands[0].dim()
    if vector := matrix.dim() == 1:
        matrix, adjoint = matrix.unsqueeze(0), False
    if (x.requires_grad or matrix.requires_grad) and torch.is_grad_enabled():
        result = _ModeProduct.apply(x, matrix.mH if adjoint else matrix, mode)
    else:
        result = _by_kernel(x, matrix, mode, adjoint)
    result = result.squeeze(mode) if vector else result
    return result if x is tensor else result.numpy()


def multi_mode_dot(
    tensor: Any,
    matrix_or_vec_list: Sequence[Any],
    modes: Iterable[int] | None = None,
    skip: int | None = None,
    transpose: bool = False,
) -> Any:
    """As ``tensorly.tenalg.multi_mode_dot``, whose own loop would not reach our ``mode_dot``."""
    modes = range(len(matrix_or_vec_list)) if modes is None else modes
    pairs = sorted(zip(modes, matrix_or_vec_list, strict=False), key=lambda pair: pair[0])
    pairs = [pair for index, pair in enumerate(pairs) if index != skip]
    if any(_as_tensor(matrix) is None or matrix.ndim != 2 for _, matrix in pairs):
        modes, matrices = [mode for mode, _ in pairs], [matrix for _, matrix in pairs]
        return core_tenalg.multi_mode_dot(tensor, matrices, modes, None, transpose)
    for mode, matrix in pairs:
        tensor = mode_dot(tensor, matrix, mode, transpose)
    return tensor


class _Backend(core_tenalg.CoreTenalgBackend, backend_name="torch_polar"):  # type: ignore[call-arg]
    mode_dot = staticmethod(mode_dot)
    multi_mode_dot = staticmethod(multi_mode_dot)


@functools.cache
def tenalg_backend() -> Any:
    """A backend for ``tensorly.tenalg`` that runs tensorly's mode products on our kernel.

    Once it is set, ``mode_dot`` and ``multi_mode_dot`` get faster, and with them tensorly's own
    decompositions, whose results change only by rounding. The kernel takes torch tensors on the
    CPU and NumPy arrays, real or complex, if one size of the matrix is at most 512 (or 64 on a
    processor without AVX2). Everything else goes to tensorly's own functions. The products are
    differentiable.

    Returns:
        An object to pass to ``tensorly.tenalg.set_backend``.

    Example:
        >>> import numpy as np, tensorly, torch_polar as tp
        >>> tensorly.tenalg.set_backend(tp.tenalg_backend())
        >>> tensorly.tenalg.mode_dot(np.ones((4, 5, 6)), np.ones((2, 5)), 1).shape
        (4, 2, 6)
        >>> tensorly.tenalg.set_backend("core")
    """
    return _Backend()
