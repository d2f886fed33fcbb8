"""Simultaneous diagonalization: f = Σ_ℓ α_ℓ ‖diag(A_ℓ ×₁ U₁ᴴ ⋯ ×_d U_dᴴ)‖².

Diagonal entry p is w_p = u_pᴴ v_p, where the fibre v_p is A_ℓ contracted with column p of every
other factor. So column p of ∇h is 2 Σ_ℓ α_ℓ w̄_p v_p, and the r^d core is never formed.

With one U in every mode of a symmetric A_ℓ, or as UᴴA_ℓU for a Hermitian one, the gradient is d
times that of one mode.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...linalg._modes import khatri_rao
from ...linalg._norms import squares
from .._team import Team
from . import Block, Objective


def _rows(factor: Tensor) -> Tensor:
    """Uᴴ of every start, stacked: (starts·r, n)."""
    return factor.mH.flatten(0, 1)


def _contract(part: Tensor, rows: list[Tensor], leading: bool) -> Tensor:
    """Contract the first or the last modes of ``part`` with one row of each matrix at a time.

    ``part`` is (tensors, 1 or rows, entries); the result is (tensors, rows, remaining entries).
    """
    if not rows:
        return part
    vectors = khatri_rao(rows)
    count, size = len(part), vectors.shape[1]
    shared = part.shape[1] == 1
    matrices = part.view(-1, *((size, part.shape[2] // size)[:: 1 if leading else -1]))
    vectors = vectors.expand(count, -1, -1)
    vectors = vectors if shared else vectors.reshape(-1, 1, size)
    return torch.bmm(vectors, matrices if leading else matrices.mT).view(count, len(rows[0]), -1)


class Diagonal(Objective):
    def __init__(self, tensors: Tensor, weights: Tensor | None, structure: str, team: Team) -> None:
        self.tensors = tensors.reshape(len(tensors), 1, -1)
        self.order = tensors.dim() - 1
        self.weights = None if weights is None else weights.view(-1, 1)
        self.structure, self.team = structure, team
        self._last: tuple[Tensor, Tensor] | None = None

    def blocks(self, factors: list[Tensor]) -> Iterator[tuple[int, Block]]:
        if self.structure == "general":
            yield from self._tree(self.tensors, range(self.order), factors)
        else:
            yield 0, _Fibres(self, self._own_fibres, self.order)

    def diagonals(self, factors: list[Tensor]) -> Tensor:
        """The diagonal of each transformed tensor, for a batch of one: (tensors, r)."""
        index, block = next(self.blocks(factors))
        assert isinstance(block, _Fibres)
        return block.diagonals(factors[index])

    def _tree(
        self, part: Tensor, modes: range, factors: list[Tensor]
    ) -> Iterator[tuple[int, Block]]:
        """A dimension tree: each half of the modes is updated on the other half's contraction."""
        if len(modes) == 1:
            yield modes[0], _Fibres(self, lambda _: part, 1)
            return
        first, second = modes[: (len(modes) + 1) // 2], modes[(len(modes) + 1) // 2 :]
        for kept, other in ((first, second), (second, first)):
            rows = [_rows(factors[mode]) for mode in other]
            yield from self._tree(_contract(part, rows, other is first), kept, factors)

    def _own_fibres(self, point: Tensor) -> Tensor:
        # A sweep often begins where the last one ended.
        if self._last is None or self._last[0] is not point:
            self._last = None  # frees the old contraction first
            rows = _rows(point.conj() if self.structure == "hermitian" else point)
            part = _contract(self.tensors, [rows] * (self.order // 2), False)
            self._last = point, _contract(part, [rows] * ((self.order - 1) // 2), False)
        return self._last[1]


class _Fibres(Block):
    def __init__(self, objective: Diagonal, fibres: Callable[[Tensor], Tensor], uses: int) -> None:
        self.objective, self.fibres, self.uses = objective, fibres, uses
        self.convex = uses == 1
        self.last: tuple[Tensor, Tensor] | None = None

    def diagonals(self, point: Tensor) -> Tensor:
        if self.last is None or self.last[0] is not point:
            columns = self.fibres(point).transpose(0, 1)
            self.last = point, torch.bmm(columns, _rows(point).unsqueeze(2))[..., 0].mT
        return self.last[1]

    def _weighted(self, terms: Tensor) -> Tensor:
        return terms if self.objective.weights is None else terms * self.objective.weights

    def value(self, point: Tensor) -> Tensor:
        terms = self._weighted(squares(self.diagonals(point)))
        return self.objective.team.sum(terms.unflatten(1, (len(point), -1)).sum((0, 2)))

    def gradient(self, point: Tensor) -> Tensor:
        scales = self._weighted(self.diagonals(point).conj() * (2 * self.uses))
        columns = torch.bmm(scales.mT.unsqueeze(1), self.fibres(point).transpose(0, 1))
        return self.objective.team.sum(columns.view(len(point), -1, point.shape[1]).mT)
