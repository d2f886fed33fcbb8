"""Products with the stored entries of a sparse tensor: compiled on the CPU, portable elsewhere.

Indices are int32, with one row for each mode. Factors have a leading batch axis, which may be 1.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import _dispatch
from ._modes import khatri_rao
from ._norms import squares
from ._precision import doubled

# Numbers in a piece of an unfolding. It stays in the cache, and bounds the memory.
_PIECE = 1 << 18


class Rows(NamedTuple):
    """Entries grouped by their index along one mode, as in a CSR matrix.

    Attributes:
        starts: Row i has the entries from ``starts[i]`` to ``starts[i + 1]``.
        indices: Their indices along the other modes.
        values: None stands for zeros.
    """

    starts: Tensor
    indices: Tensor
    values: Tensor | None

    def owners(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.starts.diff().int())

    def pieces(self, width: int) -> Iterator[tuple[slice, "Rows"]]:
        """Ranges of rows, each few enough to hold ``width`` numbers for every one."""
        size, step = len(self.starts) - 1, max(2 * torch.get_num_threads(), _PIECE // width)
        if size <= step:
            yield slice(0, size), self
            return
        for first in range(0, size, step):
            stop = min(first + step, size)
            yield slice(first, stop), self._replace(starts=self.starts[first : stop + 1])


def grouped(indices: Tensor, values: Tensor, mode: int, size: int) -> Rows:
    """The entries by their index along ``mode``, and otherwise in the order given."""
    if _dispatch.on_kernel(values):
        return Rows(*torch.ops.torch_polar._sparse_group.default(indices, values, mode, size))
    keys, order = indices[mode].sort(stable=True)
    starts = torch.searchsorted(keys, torch.arange(size + 1, device=keys.device))
    return Rows(starts, torch.cat([indices[:mode], indices[mode + 1 :]])[:, order], values[order])


def observed(tensor: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and the values of a dense tensor where ``mask`` is true, in C order."""
    if _dispatch.on_kernel(tensor):
        return torch.ops.torch_polar._sparse_observed.default(
            tensor.contiguous(), mask.contiguous()
        )
    return mask.nonzero().mT.int().contiguous(), tensor[mask]


def walk(
    rows: Rows, factors: Sequence[Tensor], model: Tensor | None = None, summed: bool = True
) -> tuple[Tensor, Tensor]:
    """One pass over the residuals ρₑ = xₑ − mᵢ·kₑ, with kₑ the Kronecker product of factor rows.

    Args:
        rows: The entries xₑ.
        factors: One (batch, n, r) matrix for each of the other modes.
        model: (batch, rows, ∏ r), whose row i is mᵢ. None stands for zeros.
        summed: Whether to give Σ ρₑ k̄ₑ for each row, which without a model is the unfolding of
            the tensor contracted with every Uᴴ. If not, each ρₑ is given.

    Returns:
        That, and Σ |ρₑ|² for each row.
    """
    if not _dispatch.on_kernel(rows.indices):
        return _portable_walk(rows, factors, model, summed)
    factors = [factor.resolve_conj().contiguous() for factor in factors]
    model = None if model is None else model.contiguous()
    return torch.ops.torch_polar._sparse_walk.default(*rows, factors, model, summed)


def _portable_walk(
    rows: Rows, factors: Sequence[Tensor], model: Tensor | None, summed: bool
) -> tuple[Tensor, Tensor]:
    batch = max(len(x) for x in (*factors, model) if x is not None)
    size, first, stop = len(rows.starts) - 1, int(rows.starts[0]), int(rows.starts[-1])
    width = khatri_rao([factor[0, :1] for factor in factors]).numel()
    result = factors[0].new_zeros((batch, size, width) if summed else (batch, stop - first))
    energies = doubled(result.real.new_zeros(batch, size))
    owners = rows.owners()
    step = max(1, 16 * _PIECE // (batch * width))
    for begin in range(0, stop - first, step):
        owner = owners[begin : begin + step]
        span = slice(first + begin, first + begin + len(owner))
        products = khatri_rao(
            [u[:, i] for u, i in zip(factors, rows.indices[:, span], strict=True)]
        )
        residuals = result.new_zeros(batch, len(owner))
        if rows.values is not None:
            residuals += rows.values[span]
        if model is not None:
            residuals -= (model[:, owner] * products).sum(2)
        energies.index_add_(1, owner, doubled(squares(residuals)))
        if summed:
            result.index_add_(1, owner, residuals.unsqueeze(2) * products.conj())
        else:
            result[:, begin : begin + step] = residuals
    return result, energies
