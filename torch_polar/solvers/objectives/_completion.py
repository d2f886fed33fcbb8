"""Completion: f = ‖A‖² − min_G ‖A − G ×₁ U₁ ⋯ ×_d U_d‖², with both norms on the observed entries.

With nothing missing that is the compression objective. A block solves for the rows of its factor
by least squares, and the polar factor makes them orthonormal while the core takes up the rest. The
core is then solved for at the end of the sweep.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg import Move, Subspace, energy, project, to_device, to_host
from ...linalg import factor as polar_factor
from ..data import Model, Observed, folded, unfolded
from ..engine import Block, Factors
from ._compression import CANCELLED, Projection
from ._fit import OnData
from ._least_squares import Accuracy, Prior, Shares, solve_core, solve_rows

_ROUGH, _FINE = Accuracy(0.1, 8), Accuracy(1e-3, 16)
# A row with fewer than this many entries for each unknown is regularised, fully so at half as many.
AMPLE = 8


class Carried(NamedTuple):
    """The cache.

    Attributes:
        model: The latest. Its factors need not be the engine's, nor orthonormal.
        solved: What becomes the model once the engine has moved the block at this index.
        stale: The engine has moved a factor on its own, so the core must be solved for again.
        earlier: The model before the last such move, in case the engine takes it back.
    """

    model: Model
    solved: tuple[int, Model] | None = None
    stale: bool = False
    earlier: Model | None = None


@dataclass(frozen=True)
class Completion(OnData):
    """
    Attributes:
        axes: The axis of each factor.
        step: ``"rows"`` is the method above. With ``"polar"`` or ``"hooi"`` a block is that of the
            dense methods, on the tensor with the model's values in its gaps.
        regularised: Pull the rows that have few entries towards the mean row.
        prior: Shrinks the fit further, where the gaps leave it ill determined.
        enough: A relative error that needs no improving.
    """

    data: Observed
    axes: Sequence[int]
    order: Sequence[int]
    step: str = "rows"
    regularised: bool = True
    enough: float = 0.0
    prior: Prior | None = None
    default_tol = 5e-4

    @property
    def extrapolates(self) -> bool:  # type: ignore[override]
        return self.step == "rows" and super().extrapolates

    @cached_property
    def shares(self) -> Mapping[int, Shares]:
        return {axis: Shares.of(self.data, axis) for axis in range(1, len(self.data.shape))}

    def _energy(self, batch: int) -> np.ndarray:
        return self.data.energy.repeat(batch // self.items)

    def block(self, index: int, factors: Factors, cache: Carried | None) -> tuple[Block, Carried]:
        axis, model = self.axes[index], self.model(factors, cache)
        if self.step == "rows":
            ridge = self._ridge(axis, model) if self.regularised else None
            rows = solve_rows(self.data, self.shares[axis], ridge, self.prior, axis, *model, _ROUGH)
            value = self._energy(len(model.core)) - rows.squared
            block: Block = Rows(rows.left, value, rows.gradient)
            left, right = rows.left, rows.right
        else:
            left, squared = self.data.residual(axis, *model).times()
            left += factors[index] @ unfolded(model.core, axis)
            block = filled_block(left, to_host(squared), self.step == "hooi")
            right = torch.eye(left.shape[2], dtype=left.dtype, device=left.device)
            right = right.expand(len(left), -1, -1)
        solved = Model({**model.factors, axis: left}, folded(right, axis, model.core.shape))
        return block, Carried(model, (index, solved), earlier=_earlier(cache))

    def forget(self, cache: Carried | None, index: int) -> Carried | None:
        if cache is not None and cache.solved is not None and cache.solved[0] == index:
            return Carried(cache.solved[1], earlier=cache.earlier)
        return cache and cache._replace(solved=None, stale=True)

    def model(self, factors: Factors, cache: Carried | None, rough: bool = False) -> Model:
        """The model on these factors: the carried one projected onto them, or else a new one."""
        by_axis, shape = dict(zip(self.axes, factors, strict=True)), self.data.shape
        if cache is None:
            ranks = [
                by_axis[a].shape[2] if a in by_axis else shape[a] for a in range(1, len(shape))
            ]
            core = factors[0].new_zeros(len(factors[0]), *ranks)
            accuracy = Accuracy((32 * torch.finfo(core.dtype).eps) ** 2, 100)
        else:
            (old, core), accuracy = cache.model, _FINE
            for axis, x in by_axis.items():
                core = core if x is old[axis] else project(core, old[axis].mH @ x, axis)
            if not cache.stale:
                return Model(by_axis, core)
            if cache.earlier is not None:
                back = (x == cache.earlier.factors[axis] for axis, x in by_axis.items())
                same = torch.cat([equal.flatten(1) for equal in back], 1).all(1)
                core = cache.earlier.core.where(same.view(-1, *[1] * (core.dim() - 1)), core)
        accuracy = _ROUGH if rough else accuracy
        # The prior weighs as much as the error before the solve, which for a new core is all of it.
        for _round in range(4 if cache is None and self.prior else 1):
            core, _ = solve_core(self.data, self.shares, self.prior, by_axis, core, accuracy)
        return Model(by_axis, core)

    def _ridge(self, axis: int, model: Model) -> Tensor | None:
        """Each row's weight, for each unit of squared error. None if no row needs one.

        The entries of orthonormal columns have variance 1/n. As a prior beside noise of variance
        σ², that is a ridge of nσ², which vanishes with the error. What a low rank leaves of real
        data is far from independent noise, so a :class:`Prior` may ask for a multiple of that.
        """
        size, rank = model.factors[axis].shape[1:]
        counts = self._counts[axis]
        if self.prior is not None:
            need = self.prior.ridge_scale(counts).expand_as(counts)
        elif self._fewest[axis] < AMPLE * rank:
            need = (2 - counts * (2 / (AMPLE * rank))).clamp_(0, 1)
        else:
            return None
        unknowns = model.core[0].numel()
        unknowns += sum(x[0].numel() - x.shape[2] ** 2 for x in model.factors.values())
        spare = np.maximum(self.data.count - unknowns, self.data.count / 8)
        return need * to_device(size / spare, need).view(-1, 1, 1)

    @cached_property
    def _counts(self) -> Mapping[int, Tensor]:
        return {axis: self.data.counts(axis).to(self.data.dtype.to_real()) for axis in self.axes}

    @cached_property
    def _fewest(self) -> Mapping[int, float]:
        return {axis: float(counts.min()) for axis, counts in self._counts.items()}

    def assess(self, value: np.ndarray, factors: Factors, cache: Any) -> tuple[Any, Any, Any]:
        model = self.model(factors, cache)
        core, loss = solve_core(self.data, self.shares, self.prior, *model, _ROUGH)
        return (
            self._energy(len(loss)) - loss,
            loss,
            Carried(model._replace(core=core), earlier=_earlier(cache)),
        )

    def loss(self, value: np.ndarray) -> np.ndarray:
        """Where a block's value says nothing of it, the upper bound ‖A‖²."""
        whole = self._energy(len(value))
        known = whole - value >= CANCELLED * torch.finfo(self.data.dtype).eps * whole
        return whole - value * (known & (self.step == "rows"))

    def uncertainty(self, loss: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """The loss is summed from residuals, so it keeps its digits as it falls."""
        return 16 * torch.finfo(self.data.dtype).eps * np.sqrt(loss * self._energy(len(loss)))

    def least_loss(self, batch: int) -> np.ndarray:
        return max(self.enough, 8 * torch.finfo(self.data.dtype).eps, 2e-14) ** 2 * self._energy(
            batch
        )


def _earlier(cache: Carried | None) -> Model | None:
    return cache and (cache.model if cache.stale else cache.earlier)


@dataclass(frozen=True)
class Rows(Block):
    """A block that has been solved: ``rows`` span its best factor. h is known at its start only."""

    rows: Tensor
    value: np.ndarray
    gradient: Tensor

    def evaluate(self, point: Tensor) -> tuple[np.ndarray, Tensor]:
        return self.value, self.gradient

    def ascent_step(self, point: Tensor) -> Move:
        return Move.measured(point, self.gradient, polar_factor(self.rows), self.value, self.value)


def filled_block(unfolding: Tensor, squared_error: np.ndarray, hooi: bool = False) -> Projection:
    """The dense block on the contraction of a tensor whose gaps are filled."""
    whole = to_host(energy(unfolding)) + squared_error
    return Projection(Subspace(unfolding, 1, whole), hooi)
