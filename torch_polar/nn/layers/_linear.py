"""Linear layers with a factorised weight."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from ...linalg import khatri_rao
from ._layer import FactorizedLayer
from ._layout import OrthogonalRankLayout, Rank
from ._shared_input import SharedInput


def apply_kronecker(x: Tensor, sizes: Sequence[int], matrices: Sequence[Tensor | None]) -> Tensor:
    """``linear(x, M₁ ⊗ M₂ ⊗ …)`` without the product, where None is an identity of its size."""
    if all(matrix is None for matrix in matrices):
        return x
    for size, matrix in zip(sizes, matrices, strict=True):
        # The leading mode moves to the back, so one pass leaves the modes in order.
        x = x.unflatten(-1, (size, -1)).mT
        x = (x if matrix is None else linear(x, matrix)).flatten(-2)
    return x


def _kronecker(a: Tensor, b: Tensor) -> Tensor:
    # torch.kron fails on some strides of a single row or column, which count as contiguous.
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)


class _Linear(FactorizedLayer):
    _dense_type = nn.Linear
    _settings = ("in_features", "out_features")

    in_features: int
    out_features: int

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: Rank,
        *,
        bias: bool = True,
        shape: Sequence[int] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        dense = nn.Linear(in_features, out_features, bias, device="meta", dtype=dtype)
        super().__init__(dense, rank, shape, device)

    def _matrices(self) -> list[Tensor]:
        """The matrices that the input meets, in turn."""
        raise NotImplementedError

    def _plain_chain(self) -> list[nn.Module]:
        matrices = self._matrices()
        biases = [None] * (len(matrices) - 1) + [self.bias]
        return [
            self._plain(
                nn.Linear, matrix, bias, in_features=matrix.shape[1], out_features=len(matrix)
            )
            for matrix, bias in zip(matrices, biases, strict=True)
        ]


class TuckerLinear(_Linear):
    """``torch.nn.Linear`` with its weight in Tucker form.

    The modes are ``(out_features, in_features)`` unless ``shape`` splits them further. A matrix of
    rank r is stored most cheaply at rank ``(r, in_features)``: one factor and an r-row core.

    Args:
        in_features: Size of each input, ``(*, in_features)``.
        out_features: Size of each output, ``(*, out_features)``.
        rank: An int for every mode, one int per mode, or a float share of the dense parameters.
        bias: Whether to add a bias.
        shape: Sizes whose product is ``out_features``, then sizes whose product is ``in_features``.

    Example:
        >>> import torch, torch_polar as tp
        >>> layer = tp.nn.TuckerLinear(256, 100, (5, 5, 8, 8), shape=(10, 10, 16, 16))
        >>> layer(torch.randn(7, 256)).shape
        torch.Size([7, 100])
    """

    _shared_input: SharedInput | None = None

    def forward(self, input: Tensor) -> Tensor:
        shape, rank = self._layout.shape, self._layout.rank
        if len(shape) > 2:
            return self._forward_split(input)
        # Generation calls this for every token, so the factors are fetched by their bare names.
        factors, widens = self.factors, rank[0] < shape[0]
        if rank[1] < shape[1]:
            inward, shared = getattr(factors, "1" if widens else "0"), self._shared_input
            input = input @ inward if shared is None else shared.project(self, input, inward)
        if widens:
            return linear(linear(input, self.core), getattr(factors, "0"), self.bias)
        return linear(input, self.core, self.bias)

    def _forward_split(self, input: Tensor) -> Tensor:
        split = self._layout.split
        outward, inward = self._sides()
        x = apply_kronecker(input, self.shape[split:], inward)
        x = linear(x, self.core.reshape(math.prod(self.rank[:split]), -1))
        if split == 1 and outward[0] is not None:
            return linear(x, outward[0], self.bias)
        x = apply_kronecker(x, self.rank[:split], outward)
        return x if self.bias is None else x + self.bias.to(x.dtype)

    def _sides(self) -> tuple[list[Tensor | None], list[Tensor | None]]:
        factors, split = dict(zip(self.modes, self.factors, strict=True)), self._layout.split
        inward = [factors[m].mT if m in factors else None for m in range(split, len(self.shape))]
        return [factors.get(mode) for mode in range(split)], inward

    def _matrices(self) -> list[Tensor]:
        def product(matrices: list[Tensor | None], sizes: Sequence[int]) -> list[Tensor]:
            if all(matrix is None for matrix in matrices):
                return []
            whole = [
                torch.eye(size).to(self.core) if matrix is None else matrix
                for matrix, size in zip(matrices, sizes, strict=True)
            ]
            return [functools.reduce(_kronecker, whole)]

        split = self._layout.split
        outward, inward = self._sides()
        core = self.core.reshape(math.prod(self.rank[:split]), -1)
        return [*product(inward, self.shape[split:]), core, *product(outward, self.shape[:split])]


def share_input(layers: Sequence[TuckerLinear]) -> None:
    """Give layers of rank ``(out_features, r)`` the first one's input factor, applied only once."""
    first, shared = layers[0], SharedInput(len(layers))
    for layer in layers:
        if layer.modes != (1,) or layer.factors[0].shape != first.factors[0].shape:
            raise ValueError(
                f"layers that share an input need rank (out_features, r) with one r and one "
                f"in_features, got rank {layer.rank} of {layer.shape} beside {first.rank}"
            )
    for layer in layers:
        layer.factors[0], layer._shared_input = first.factors[0], shared


class OrthogonalRankLinear(_Linear):
    """``torch.nn.Linear`` with a diagonal core: W = Σᵣ wᵣ u₁ᵣ ⊗ u₂ᵣ ⊗ …, an SVD for two modes.

    The arguments are those of :class:`TuckerLinear`. ``rank`` is one int, at most the size of the
    smallest mode, or a float share of the dense parameters.

    Example:
        >>> import torch, torch_polar as tp
        >>> tp.nn.OrthogonalRankLinear(64, 32, 8).core.shape
        torch.Size([8])
    """

    _layout_type = OrthogonalRankLayout

    def forward(self, input: Tensor) -> Tensor:
        inward, outward = self._sides()
        return linear((input @ inward) * self.core, outward, self.bias)

    def _sides(self) -> tuple[Tensor, Tensor]:
        factors, split = list(self.factors), self._layout.split
        rows = [factor.mT for factor in factors]
        return khatri_rao(rows[split:]).mT, khatri_rao(rows[:split]).mT

    def _matrices(self) -> list[Tensor]:
        inward, outward = self._sides()
        return [(inward * self.core).mT, outward]
