"""Simultaneous diagonalization: f = Σ_ℓ ‖diag(A_ℓ ×₁ U₁ᴴ ⋯ ×_d U_dᴴ)‖².

Diagonal entry p is w_p = u_pᴴ v_p, where the fibre v_p is A_ℓ contracted with column p of every
other factor. So column p of ∇h is 2 Σ_ℓ w̄_p v_p, and the r^d core is never formed.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._communicator import ALONE, Communicator
from ...linalg import (
    Move,
    energy,
    is_small,
    least_shift,
    on_kernel,
    polar_step,
    squares,
    to_device,
    to_host,
)
from ..data import Contraction
from ..engine import Block, Factors
from ._multilinear import Multilinear, Tied

# Newton's step holds the tensor contracted down to each pair of modes, if they are no larger.
_NEWTON_ENTRIES = 1 << 22
_KEPT_ENTRIES = 1 << 22


@dataclass(frozen=True)
class Diagonal(Multilinear):
    """
    Attributes:
        structure: Unless ``"general"``, tied axes are symmetric. ``"hermitian"`` is UᴴA_ℓU.
        offset: What f leaves out, in the data's own scale: see :meth:`Objective.units`.
    """

    structure: str = "general"
    offset: float = 0.0

    def contract(self, part: Contraction, axis: int, factor: Tensor) -> Contraction:
        return part.contract(axis, factor.conj() if self.structure == "hermitian" else factor, True)

    def along(self, part: Contraction, axis: int) -> "Fibres":
        if part.spread_along_other(axis):
            return Fibres(part.own(), part.communicator)
        return Fibres(part.dense(), ALONE)

    def ascent_sweep(self, factors: Factors) -> tuple[Factors, Tensor, Any] | None:
        count, _, rank = factors[0].shape
        return self.compiled_sweep(factors, max(8, count * rank // self.items) // 2, [])

    def guess(self, factors: Factors, successes: np.ndarray) -> Factors | None:
        """For one term of one tensor, Newton's step within a radius that grows with success.

        Sweeps crawl over the plateaus of a noisy tensor, and this crosses them in a few.
        """
        tensor, axes = self.data.tensor, [axis for tie in self.axes for axis in tie]
        symmetric, (count, _, rank) = self.structure == "symmetric", factors[0].shape
        if rank > 1 or len(axes) < max(3, len(tensor.shape) - 1) or not on_kernel(factors[0]):
            return None
        largest = count * math.prod(sorted(tensor.shape[1:])[-2:])
        plain = tensor.in_memory() is not None and largest <= _NEWTON_ENTRIES
        if not plain or not (symmetric or len(axes) == len(factors)):
            return None
        matrices, cache = [], None
        if symmetric:
            for axis in axes[:-2]:
                tensor = self.contract(tensor, axis, factors[0])
            matrices.append(tensor.dense())
        for pair in itertools.combinations(range(len(factors)), 2):
            part, cache = self.partial([i for i in self.order if i not in pair], factors, cache)
            matrices.append(part.dense())
        radii = (0.15 * np.minimum(successes, 3)).tolist()
        return torch.ops.torch_polar._newton.default(matrices, list(factors), radii, len(axes))

    def tied(self, part: Contraction, axes: tuple[int, ...]) -> Block:
        kind = Rotation if self.structure == "hermitian" else Tied
        return kind(self, part, axes, symmetric=self.structure != "general")

    def diagonals(self, factors: Factors) -> Tensor:
        """Of each tensor that this process holds: (batch, tensors, r)."""
        part = self.partial(self.others(0, factors), factors, None)[0]
        for axis in self.axes[0][:0:-1]:
            part = self.contract(part, axis, factors[0])
        return self.along(part, self.axes[0][0]).diagonals(factors[0]).mT

    def hermitian_parts(self, normal: bool, centred: bool) -> "Diagonal":
        """The same problem on exactly Hermitian matrices: H and K for a normal H + iK.

        For a square U each matrix's multiple of the identity only adds a constant to f. Left in, it
        would swamp the gradient and the rounding, so a ``centred`` problem goes without.
        """
        data, inner = self.data, self.data.stack.hermitian_parts(normal, centred)
        whole = data.energy[0] * (data.scales[0] / inner.scales[0]) ** 2
        offset = max(0.0, float(whole - inner.energy[0])) * centred
        return replace(self, data=inner, axes=[(3, 4)], offset=offset)

    def assess(self, value: np.ndarray, factors: Factors, cache: Any) -> tuple[Any, Any, Any]:
        """A large contraction would save a pass in every other sweep, but double the memory."""
        kept = {done: x for done, x in (cache or {}).items() if math.prod(x.shape) <= _KEPT_ENTRIES}
        return value, self.loss(value), kept

    def least_loss(self, batch: int) -> np.ndarray:
        eps = torch.finfo(self.data.dtype).eps
        return self.per_start(self.data.energy, batch) * (32 * eps - 1)

    def units(self, batch: int) -> tuple[Any, Any]:
        return super().units(batch)[0], self.offset

    def error(self, value: np.ndarray, loss: np.ndarray) -> np.ndarray:
        return self.data.relative(np.maximum(self.data.energy - value, 0), self.offset)


@dataclass(frozen=True)
class Fibres(Block):
    """
    Attributes:
        fibres: v for each start, then each column, then each tensor that this process holds.
        communicator: Who holds the other tensors.
    """

    fibres: Tensor
    communicator: Communicator

    def _arranged(self, point: Tensor) -> Tensor:
        return self.fibres.reshape(len(point), point.shape[2], -1, point.shape[1])

    def _compiled(self) -> bool:
        return self.communicator.size == 1 and is_small(self.fibres, 64)

    def diagonals(self, point: Tensor) -> Tensor:
        """w, of shape (batch, r, tensors)."""
        return (self._arranged(point) @ point.mH.unsqueeze(3))[..., 0]

    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        if self._compiled():
            gradient, statistics = torch.ops.torch_polar._diagonals.default(
                self.fibres, point, False
            )
            return statistics.numpy()[:, 0], gradient
        value, gradient = self._evaluate_on_device(point)
        return to_host(value), gradient

    def _evaluate_on_device(self, point: Tensor) -> tuple[Tensor, Tensor]:
        diagonals = self.diagonals(point)
        gradient = ((2 * diagonals.conj()).unsqueeze(2) @ self._arranged(point))[:, :, 0].mT
        return self.communicator.sum(energy(diagonals)), self.communicator.sum(gradient)

    def ascent_step(self, point: Tensor) -> Move:
        """h is convex, so the unshifted step climbs."""
        if self._compiled():
            return Move(*torch.ops.torch_polar._diagonals.default(self.fibres, point, True))
        value, gradient = self._evaluate_on_device(point)
        target = polar_step(point, gradient, least_shift(point))
        after = self.communicator.sum(energy(self.diagonals(target)))
        return Move.queued(point, gradient, target, value, after)


class Rotation(Tied):
    """UᴴA_ℓU. With a square U, pairs of columns whose diagonals are close need longer steps."""

    def trial(self, point: Tensor, gradient: Tensor, shift: np.ndarray) -> Tensor:
        """Turn every pair by its Jacobi angle at once, damped by the shift."""
        assert isinstance(self.objective, Diagonal)
        if point.shape[1] > point.shape[2]:
            return super().trial(point, gradient, shift)
        rows = self.objective.diagonals([point]).real
        inner = self.objective.communicator.sum(rows.mT @ rows)
        own = inner.diagonal(dim1=1, dim2=2).unsqueeze(1)
        turn = point.mH @ gradient
        turn = (turn - turn.mH) / 2
        floor = own.amax(2, keepdim=True) * (16 * torch.finfo(own.dtype).eps)
        curvature = (2 * (own + own.mT - 2 * inner)).maximum(floor).square() + 4 * squares(turn)
        damping = to_device(shift[:, None, None], own)
        return polar_step(point, point @ (turn / (curvature.sqrt() + damping)), 1.0)
