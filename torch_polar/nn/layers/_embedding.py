"""An embedding table in Tucker form."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, linear

from ._layer import FactorizedLayer, parameter_like
from ._layout import Factors, Rank, multiply_modes
from ._linear import apply_kronecker

_GATHER_COST = 8  # of copying a number out for one token, in multiply-adds of a large product


class TuckerEmbedding(FactorizedLayer):
    """``torch.nn.Embedding`` with its table in Tucker form. Only the rows asked for are built.

    Args:
        num_embeddings: The number of rows.
        embedding_dim: The size of each row. Indices ``(*)`` give outputs ``(*, embedding_dim)``.
        rank: An int for every mode, one int per mode, or a float share of the dense parameters.
        padding_idx: A row that is stored exactly, as ``padding_row``, and gets no gradient.
        shape: Sizes whose product is ``num_embeddings``, then sizes whose product is
            ``embedding_dim``. By default the modes are these two.

    Example:
        >>> import torch, torch_polar as tp
        >>> table = tp.nn.TuckerEmbedding(10_000, 64, (20, 20, 32), shape=(100, 100, 64))
        >>> table(torch.tensor([[0, 9_999]])).shape
        torch.Size([1, 2, 64])
    """

    _dense_type = nn.Embedding
    _settings = ("num_embeddings", "embedding_dim", "padding_idx")
    _tied = False  # then the padding row is the fitted one, which an output layer shares

    num_embeddings: int
    embedding_dim: int
    padding_idx: int | None
    padding_row: nn.Parameter

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        rank: Rank,
        *,
        padding_idx: int | None = None,
        shape: Sequence[int] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        table = torch.empty(num_embeddings, embedding_dim, device="meta", dtype=dtype)
        dense = nn.Embedding.from_pretrained(table, padding_idx=padding_idx)
        super().__init__(dense, rank, shape, device)

    def forward(self, input: Tensor) -> Tensor:
        rows = self._matrix_rows(input) if len(self.shape) == 2 else self._split_rows(input)
        if self.padding_idx is not None and (not self._tied or rows.requires_grad):
            rows = self._padded(rows, input)
        return rows if self._variant.scale == 1 else rows * self._variant.scale

    def _matrix_rows(self, index: Tensor) -> Tensor:
        shape, rank, factors = self._layout.shape, self._layout.rank, self.factors
        coded = rank[0] < shape[0]
        rows = embedding(index, getattr(factors, "0") if coded else self.core)
        if coded:
            rows = rows @ self.core
        return linear(rows, getattr(factors, "1" if coded else "0")) if rank[1] < shape[1] else rows

    def _split_rows(self, input: Tensor) -> Tensor:
        """Contract one digit of the index at a time, for each token or else for all its values."""
        index, split = input.reshape(-1), self._layout.split
        factors = dict(zip(self.modes, self.factors, strict=True))
        # A graph must serve any number of tokens, so its route cannot depend on that.
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        stride = self.num_embeddings
        table, place = self.core.reshape(1, -1), torch.zeros_like(index)  # each token's row
        for mode, size in enumerate(self.shape[:split]):
            stride //= size
            # The first digit is not wrapped, so that an index out of range raises.
            digit = index // stride % size if mode else index // stride
            table, factor = table.unflatten(1, (self.rank[mode], -1)), factors.get(mode)
            gather_cost = _GATHER_COST if mode else 1
            if factor is None or (not traced and len(table) * size <= gather_cost * len(index)):
                table = (table if factor is None else factor @ table).flatten(0, 1)
                place = place * size + digit
            else:
                slabs = table.index_select(0, place) if mode else table[0]
                table = (factor.index_select(0, digit)[:, None] @ slabs).squeeze(1)
                place = torch.arange(index.shape[0], device=index.device)
        columns = [factors.get(mode) for mode in range(split, len(self.shape))]
        rows = apply_kronecker(table.index_select(0, place), self.rank[split:], columns)
        return rows.reshape(*input.shape, self.embedding_dim)

    def _refit(self, weight: Tensor) -> None:
        if not self._has_padding_row:
            return super()._refit(weight)
        with torch.no_grad():
            table = weight.clone()
            table[self.padding_idx] = super()._rebuild()[self.padding_idx]
            super()._refit(table)
            self.padding_row.copy_(weight[self.padding_idx])

    def _rebuild(self) -> Tensor:
        table = super()._rebuild()
        if not self._has_padding_row:
            return table
        return self._padded(table, torch.arange(self.num_embeddings, device=table.device))

    def reset_parameters(self) -> None:
        """Draw a table of unit variance with a zero padding row, as a dense layer does."""
        super().reset_parameters()
        if self._has_padding_row:
            nn.init.zeros_(self.padding_row)

    @property
    def _has_padding_row(self) -> bool:
        return self.padding_idx is not None and not self._tied

    def _padded(self, rows: Tensor, index: Tensor) -> Tensor:
        # A zero gradient, as in the dense layer: DistributedDataParallel waits for a missing one.
        row = rows.detach() if self._tied else self.padding_row.detach() + 0 * self.padding_row
        is_padding: Any = index == self.padding_idx
        return torch.where(is_padding[..., None], row, rows)

    def _dense_variance(self) -> float:
        return 1.0

    @staticmethod
    def _other_shapes(dense: Any) -> dict[str, Sequence[int]]:
        return {} if dense.padding_idx is None else {"padding_row": (dense.embedding_dim,)}

    @classmethod
    def _shell(
        cls, dense: Any, rank: Rank, shape: Sequence[int] | None, *, tied: bool = False
    ) -> "TuckerEmbedding":
        if option := unsupported_option(dense):
            raise ValueError(f"TuckerEmbedding has no {option}; unset it, or keep the layer dense")
        table = super()._shell(dense, rank, shape)
        if tied and table._has_padding_row:
            del table.padding_row
            table._tied = True
        return table

    def _fill(self, dense: Any, core: Tensor, factors: Factors) -> "TuckerEmbedding":
        if self._has_padding_row:
            self.padding_row = parameter_like(dense.weight[self.padding_idx], dense.weight)
        return super()._fill(dense, core, factors)

    def _plain_chain(self) -> list[nn.Module]:
        split, factors = self._layout.split, self._stacked_factors()
        if 0 in factors and split == 1:
            codes = factors.pop(0)[0]
            basis = multiply_modes(self.core[None], factors).reshape(self.rank[0], -1)
        else:
            row_factors = {mode: factor for mode, factor in factors.items() if mode < split}
            codes = multiply_modes(self.core[None], row_factors).reshape(self.num_embeddings, -1)
            columns = [
                factors[m][0] if m in factors else None for m in range(split, len(self.shape))
            ]
            basis = apply_kronecker(torch.eye(codes.shape[1]).to(codes), self.rank[split:], columns)
        if self._has_padding_row:
            codes = codes.clone()
            codes[self.padding_idx] = 0
            if self.padding_row.any():  # it gets a code of its own
                codes = nn.functional.pad(codes, (0, 1))
                codes[self.padding_idx, -1] = 1
                basis = torch.cat([basis, self.padding_row[None]])
        table = {"num_embeddings": len(codes), "embedding_dim": len(basis)}
        sizes = {"in_features": len(basis), "out_features": self.embedding_dim}
        return [
            self._plain(nn.Embedding, codes, None, **table, padding_idx=self.padding_idx),
            self._plain(nn.Linear, basis.mT * self._variant.scale, None, **sizes),
        ]


def unsupported_option(dense: nn.Module) -> str | None:
    """The first option of a dense embedding that acts on rows which a factorised one lacks."""
    options = ("max_norm", "scale_grad_by_freq")
    return next((option for option in options if getattr(dense, option, None)), None)
