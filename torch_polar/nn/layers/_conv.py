"""Convolutions with a factorised kernel: mix channels down, convolve, mix channels up."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...linalg import kernel_mode_dot
from ._layer import FactorizedLayer
from ._layout import Factors, OrthogonalRankLayout, Rank, multiply_modes
from ._variants import add_margins

_CONVOLVE = (nn.functional.conv1d, nn.functional.conv2d, nn.functional.conv3d)
_WINDOW = ("kernel_size", "stride", "padding", "dilation", "padding_mode")
_FEWEST_POSITIONS = 32  # of a sample, for which a matmul is quicker than a convolution


def filter_cost(taps: int, stride: int) -> int:
    """The time of a depthwise convolution for one result, in a dense one's multiply-adds.

    Most of it goes to moving the inputs, of which there are ``stride`` for each result.
    """
    return 100 * stride + 6 * taps


def is_separable(outputs: Any, filters: Any, taps: int, stride: int) -> Any:
    """Whether a core with so many output channels is quicker as two convolutions than as one.

    The kernel's factors make ``filters`` patterns of ``taps`` entries. Each channel can be
    convolved with each pattern, which leaves the core a pointwise convolution.
    """
    return filters * (outputs + filter_cost(taps, stride)) < outputs * taps


def pad(conv: Any, x: Tensor) -> Tensor:
    """``x`` padded as a convolution, standard or factorised, pads it."""
    mode = "constant" if conv.padding_mode == "zeros" else conv.padding_mode
    return nn.functional.pad(add_margins(conv, x), conv._reversed_padding_repeated_twice, mode)


class _Conv(FactorizedLayer):
    _settings = ("in_channels", "out_channels", "groups", *_WINDOW)

    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]
    groups: int
    padding_mode: str
    _reversed_padding_repeated_twice: list[int]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Sequence[int],
        rank: Rank,
        *,
        stride: int | Sequence[int] = 1,
        padding: int | Sequence[int] | str = 0,
        dilation: int | Sequence[int] = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        window = (kernel_size, stride, padding, dilation, groups, bias, padding_mode)
        kind: Any = self._dense_type
        dense = kind(in_channels, out_channels, *window, device="meta", dtype=dtype)
        super().__init__(dense, rank, None, device)
        self._reversed_padding_repeated_twice = dense._reversed_padding_repeated_twice

    def forward(self, input: Tensor) -> Tensor:
        down, (kernel, groups), ups = self._stages()
        if self._is_pointwise and groups == 1 and self._suits_matmul(input):
            x = input[tuple(slice(None, None, step) for step in (1, 1, *self.stride))].contiguous()
            ups = [matrix for matrix in (down, kernel.flatten(1), *ups) if matrix is not None]
        else:
            # Mixing channels commutes with every padding mode, so only the narrow signal is padded.
            x = input if down is None else self._mix(input, down, None)
            x = self._convolve(x, kernel, None if ups else self.bias, groups)
        for left, matrix in enumerate(ups, 1 - len(ups)):
            x = self._mix(x, matrix, None if left else self.bias)
        return x

    def _stages(self) -> tuple[Tensor | None, tuple[Tensor, int], list[Tensor]]:
        """The matrix that narrows the channels, the kernel with its groups, and those after it."""
        factors = self._stacked_factors()
        up, down = factors.pop(0, None), factors.pop(1, None)
        ups = [] if up is None else [up.flatten(0, 1)]
        if self._layout_type is OrthogonalRankLayout:
            middle = self.core[:, None], self.rank[0]
        elif not factors:
            middle = self.core, self.groups
        elif self._is_separable:
            middle, ups = (self._filters(factors), self.rank[1]), [self.core.flatten(1), *ups]
        else:
            stack = multiply_modes(self.core.unflatten(0, (self.groups, -1)), factors)
            middle = stack.flatten(0, 1), self.groups
        return None if down is None else down.mT.flatten(0, 1), middle, ups

    def _filters(self, factors: Factors) -> Tensor:
        """The outer products of the kernel factors' columns, as a depthwise kernel."""
        count, filters = len(self.kernel_size), self.core.new_ones(())
        for axis, size in enumerate(self.kernel_size):
            factor = factors.get(axis + 2)
            if factor is None:
                factor = torch.eye(size, dtype=self.core.dtype, device=self.core.device)[None]
            shape = [1] * 2 * count
            shape[axis], shape[count + axis] = factor.shape[2], size
            filters = filters * factor.mT.reshape(-1, 1, *shape)
        for_each_channel = filters.expand(self.groups, self._layout.ranks[1], *filters.shape[2:])
        return for_each_channel.reshape(-1, 1, *self.kernel_size)

    def _convolve(self, x: Tensor, kernel: Tensor, bias: Tensor | None, groups: int) -> Tensor:
        zeros = self.padding_mode == "zeros"
        x, padding = (add_margins(self, x), self.padding) if zeros else (pad(self, x), 0)
        if groups != self.groups and len(kernel) > groups:
            # The quick depthwise kernels take one filter for each channel.
            x, groups = x.repeat_interleave(len(kernel) // groups, 1 - kernel.dim()), len(kernel)
        convolve = _CONVOLVE[len(self.kernel_size) - 1]
        return convolve(x, kernel, bias, self.stride, padding, self.dilation, groups)

    def _mix(self, x: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
        if self._suits_matmul(x):
            if (y := kernel_mode_dot(x, matrix, 1)) is not None:
                return y if bias is None else y.add_(bias.view(-1, *[1] * (x.dim() - 2)))
            matrices, signal = matrix.expand(len(x), -1, -1), x.flatten(2)
            y = matrices @ signal if bias is None else bias[:, None].baddbmm(matrices, signal)
            return y.view(len(x), len(matrix), *x.shape[2:])
        convolve = _CONVOLVE[len(self.kernel_size) - 1]
        return convolve(x, self._pointwise(matrix), bias, groups=self.groups)

    def _suits_matmul(self, x: Tensor) -> bool:
        """A CPU convolution first copies a batch into its own layout; a matmul does not.

        The matmul's backward pass holds a gradient per sample, so it serves inference only.
        """
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return False
        batched = self.groups == 1 and x.dim() == len(self.kernel_size) + 2
        return (
            batched and x.is_cpu and x.is_contiguous() and x.shape[2:].numel() >= _FEWEST_POSITIONS
        )

    @property
    def _is_separable(self) -> bool:
        outputs, _, *ranks = self._layout.ranks
        return is_separable(outputs, *map(math.prod, (ranks, self.kernel_size, self.stride)))

    @property
    def _is_pointwise(self) -> bool:
        pads = any(self._reversed_padding_repeated_twice) or self._variant.margins
        return max(self.kernel_size) == 1 and not pads

    def _pointwise(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(*matrix.shape, *[1] * len(self.kernel_size))

    def _plain_chain(self) -> list[nn.Module]:
        def conv(weight: Tensor, bias: Tensor | None, groups: int, **window: Any) -> nn.Module:
            sizes = {"in_channels": weight.shape[1] * groups, "out_channels": len(weight)}
            return self._plain(self._dense_type, weight, bias, groups=groups, **sizes, **window)

        down, (kernel, groups), ups = self._stages()
        window = {name: getattr(self, name) for name in _WINDOW}
        chain = [conv(kernel, None if ups else self.bias, groups, **window)]
        if down is not None:
            chain.insert(0, conv(self._pointwise(down), None, self.groups, kernel_size=1))
        for left, matrix in enumerate(ups, 1 - len(ups)):
            bias = None if left else self.bias
            chain.append(conv(self._pointwise(matrix), bias, self.groups, kernel_size=1))
        return chain


class TuckerConv1d(_Conv):
    """``torch.nn.Conv1d`` with its kernel in Tucker form. See :class:`TuckerConv2d`.

    Example:
        >>> import torch, torch_polar as tp
        >>> tp.nn.TuckerConv1d(16, 32, 64, (8, 8, 12)).core.shape
        torch.Size([8, 8, 12])
    """

    _dense_type = nn.Conv1d


class TuckerConv2d(_Conv):
    """``torch.nn.Conv2d`` with its kernel in Tucker form.

    Inputs, outputs and all arguments but ``rank`` are those of the dense layer.

    Args:
        rank: ``(out, in)``, the channels of the narrow convolution in the middle, each a multiple
            of ``groups``. One more int per kernel axis factors those too. Or an int for both
            channel modes, or a float share of the dense parameters.

    Example:
        >>> import torch, torch_polar as tp
        >>> conv = tp.nn.TuckerConv2d(16, 32, 3, (8, 4), padding="same")
        >>> conv(torch.randn(2, 16, 9, 9)).shape
        torch.Size([2, 32, 9, 9])
    """

    _dense_type = nn.Conv2d


class TuckerConv3d(_Conv):
    """``torch.nn.Conv3d`` with its kernel in Tucker form. See :class:`TuckerConv2d`.

    Example:
        >>> import torch_polar as tp
        >>> tp.nn.TuckerConv3d(16, 32, 3, 8).rank
        (8, 8, 3, 3, 3)
    """

    _dense_type = nn.Conv3d


class OrthogonalRankConv1d(_Conv):
    """``torch.nn.Conv1d`` with a diagonal core. See :class:`OrthogonalRankConv2d`.

    Example:
        >>> import torch, torch_polar as tp
        >>> tp.nn.OrthogonalRankConv1d(16, 32, 5, 8).core.shape
        torch.Size([8, 5])
    """

    _dense_type = nn.Conv1d
    _layout_type = OrthogonalRankLayout


class OrthogonalRankConv2d(_Conv):
    """``torch.nn.Conv2d`` whose kernel is ``U @ diag(core[:, i, j]) @ V.T`` at each position.

    The convolution in the middle is then depthwise. Inputs, outputs and all arguments but ``rank``
    are those of the dense layer.

    Args:
        rank: The channels in the middle: a multiple of ``groups``, and at most the smaller channel
            count. Or a float share of the dense parameters.

    Example:
        >>> import torch, torch_polar as tp
        >>> tp.nn.OrthogonalRankConv2d(16, 32, 3, 12).core.shape
        torch.Size([12, 3, 3])
    """

    _dense_type = nn.Conv2d
    _layout_type = OrthogonalRankLayout


class OrthogonalRankConv3d(_Conv):
    """``torch.nn.Conv3d`` with a diagonal core. See :class:`OrthogonalRankConv2d`.

    Example:
        >>> import torch, torch_polar as tp
        >>> tp.nn.OrthogonalRankConv3d(16, 32, 3, 8).core.shape
        torch.Size([8, 3, 3, 3])
    """

    _dense_type = nn.Conv3d
    _layout_type = OrthogonalRankLayout
