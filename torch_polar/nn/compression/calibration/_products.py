"""Large float32 products on the CPU, through oneDNN.

torch gives matrix products to MKL, which on AMD's processors runs at half of oneDNN's speed. oneDNN
is open to all as a convolution, so a product is put to it as a pointwise one.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ....linalg import is_plain, outer_square
from ._workspace import Workspace

_LEAST_WORK = 2**26  # multiply-adds, below which preparing the call costs more than it gains
_LEAST_SIDE = 32
_LEAST_HALVED = 768  # a Gram matrix of so many features is built from its upper blocks


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """``x @ weight.T + bias``."""
    if not _suits_onednn(x, weight, x.numel() // max(x.shape[-1], 1)):
        return nn.functional.linear(x, weight, bias)
    image = x.reshape(1, -1, 1, x.shape[-1]).contiguous().permute(0, 3, 1, 2)
    kernel = weight.contiguous()[:, :, None, None]
    y = torch.mkldnn_convolution(image, kernel, bias, (0, 0), (1, 1), (1, 1), 1)
    return y.permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)


class QuickLinear(TorchFunctionMode):
    """Meanwhile any model's linear layers take :func:`linear`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is nn.functional.linear and not kwargs and args[1].dim() == 2:
            tensors = [x for x in args if x is not None]
            plain = all(is_plain(x) and x.layout == torch.strided for x in tensors)
            if plain and not args[0].is_nested and not torch.is_autocast_enabled("cpu"):
                return linear(*args)
        return func(*args, **kwargs or {})


def apply_to_rows(matrices: Tensor, rows: Tensor) -> Tensor:
    """``rows @ matrices.mT``, with one matrix for each group of rows."""
    return linear(rows[0], matrices[0])[None] if len(rows) == 1 else rows @ matrices.mT


def cross_moments(a: Tensor, b: Tensor) -> Tensor:
    """Σ a bᴴ over each group's pairs of rows."""
    return apply_to_rows(b.mH, a.mT)


def gram_of(rows: Tensor) -> Tensor:
    """Σ x xᴴ over each group's rows x."""
    if len(rows) > 1 or not _suits_onednn(rows, rows[0].mT, rows.shape[2]):
        return outer_square(rows.mT)
    return _gram(rows[0].mT.contiguous())[None]


def as_function(layer: Any, workspace: Workspace) -> Callable[[Tensor], Tensor]:
    """The layer on the workspace's device, for inputs of any precision, as autocast gives."""
    dtype = next(layer.parameters()).dtype

    def call(x: Tensor) -> Tensor:
        x = workspace.fetch(x.to(dtype) if x.is_floating_point() else x)
        with workspace.holding([layer]):
            if type(layer) is nn.Linear:
                return linear(x, layer.weight, layer.bias)
            pointwise = _is_plain_pointwise(layer) and x.dim() == 4
            if pointwise and _suits_onednn(x, layer.weight.flatten(1), x.numel() // x.shape[1]):
                window = layer.padding, layer.stride, layer.dilation
                return torch.mkldnn_convolution(x, layer.weight, layer.bias, *window, 1)
            return layer.forward(x)

    return call


def _is_plain_pointwise(layer: Any) -> bool:
    """With one thread and few images, torch would give this convolution to MKL."""
    plain = type(layer) is nn.Conv2d and layer.groups == 1
    return plain and (layer.kernel_size, layer.padding) == ((1, 1), (0, 0))


def _suits_onednn(x: Tensor, weight: Tensor, rows: int) -> bool:
    large = rows * weight.numel() >= _LEAST_WORK and min(rows, *weight.shape) >= _LEAST_SIDE
    single = x.device.type == "cpu" and x.dtype == weight.dtype == torch.float32
    return bool(
        large and single and torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    )


def _gram(columns: Tensor) -> Tensor:
    if len(columns) < _LEAST_HALVED:
        return linear(columns, columns)
    half = len(columns) // 32 * 16
    gram = columns.new_empty(len(columns), len(columns))
    gram[:half, :half], gram[half:, half:] = _gram(columns[:half]), _gram(columns[half:])
    gram[:half, half:] = linear(columns[:half], columns[half:])
    gram[half:, :half] = gram[:half, half:].mT
    return gram
