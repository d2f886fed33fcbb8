"""Chooses ranks where no spectrum is at hand: by fits that grow from rank one, and then shrink.

With missing entries the error on those that were fitted falls whatever the ranks, so each fit is
also judged on entries that it has not seen.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from ...linalg import squares, to_host
from ..data import Model, Ranks, core_size, smallest_corner

# Rounds of growth without a lower held-out error, after which more rank only fits noise.
_PATIENCE = 4


class Trial(NamedTuple):
    """An all-orthogonal model, and its relative errors."""

    model: Model
    error: float  # on all the known entries
    held_out: float | None = None  # of the worst item; None if nothing is missing
    held_out_of_all: float | None = None
    shrinkage: float | None = None

    @property
    def expected(self) -> float:
        """The error to expect on any entry."""
        return self.error if self.held_out is None else self.held_out

    @property
    def ranks(self) -> Ranks:
        return {axis: factor.shape[2] for axis, factor in self.model.factors.items()}


class RankSearch(ABC):
    """Each kind of fit says how it tries some ranks, and which it can afford."""

    slack = 1.0
    """A held-out error this many times the target may be the chance of the sample."""

    def __init__(self, shape: tuple[int, ...], axes: list[int]) -> None:
        self.shape, self.axes = shape, axes  # of the data, and those that have a factor

    @abstractmethod
    def fit(self, ranks: Ranks, given: Model | None) -> Trial:
        """A quick fit at these ranks, from a model or else from scratch."""

    @abstractmethod
    def affords(self, ranks: Ranks) -> bool: ...

    def meets(self, trial: Trial, target: float) -> bool:
        return trial.error <= target and trial.expected <= target * self.slack

    def run(self, target: float) -> Trial:
        """Small ranks that meet the target, or failing that, those that predict best."""
        best = self._grow(target)
        if self.meets(best, target):
            return self._shrink(best, target, met=True)
        return (
            best if best.held_out is None else self._shrink(best, best.held_out * 1.005, met=False)
        )

    def _grow(self, target: float) -> Trial:
        best = last = self.fit(dict.fromkeys(self.axes, 1), None)
        base, idle = last.ranks, 0
        while not self.meets(last, target):
            ranks = self._larger(base) or self._larger(last.ranks)
            if ranks is None or ranks == last.ranks or idle == _PATIENCE:
                return best
            gain, last = last.error**2, self.fit(ranks, None)
            # Columns that brought little are dropped again, so that only useful modes grow.
            useful = self._corner(last, (gain - last.error**2) / 10)
            useful = {axis: max(base[axis], rank) for axis, rank in useful.items()}
            base = ranks if useful == base else useful
            better = last.expected < 0.999 * best.expected
            idle = 0 if better or last.held_out is None else idle + 1
            best = last if last.expected < best.expected else best
        return last

    def _larger(self, ranks: Ranks) -> Ranks | None:
        for part in (3, math.inf):
            grown = self._attainable(
                {a: min(self.shape[a], r + max(1, int(r / part))) for a, r in ranks.items()}
            )
            if grown != ranks and self.affords(grown):
                return grown
        return None

    def _attainable(self, ranks: Ranks) -> Ranks:
        """No rank of a tensor exceeds the product of its others."""
        entries = core_size(self.shape, ranks)
        return {axis: min(rank, entries // rank) for axis, rank in ranks.items()}

    def _corner(self, trial: Trial, allowed: float) -> Ranks:
        """The smallest ranks that drop no more than this share of the model's energy."""
        energies = to_host(squares(trial.model.core))
        others = tuple(axis for axis in range(1, len(self.shape)) if axis not in self.axes)
        dropped = max(0.0, allowed) * energies.reshape(len(energies), -1).sum(1)
        ranks = smallest_corner(energies.sum(others, keepdims=True), self.shape, self.axes, dropped)
        return {axis: int(ranks[axis - 1]) for axis in self.axes}

    def _shrink(self, trial: Trial, target: float, met: bool) -> Trial:
        def accepts(trial: Trial) -> bool:
            return self.meets(trial, target) if met else trial.expected <= target

        def tried(ranks: Ranks) -> Trial:
            ranks = self._attainable(ranks)
            return self.fit(ranks, trial.model.truncated(ranks))

        shrink_fraction = 1.0
        while shrink_fraction > 0.1:
            room = target**2 - max(trial.error, trial.expected) ** 2
            if (ranks := self._corner(trial, shrink_fraction * room)) == trial.ranks:
                break
            smaller = tried(ranks)
            trial, shrink_fraction = (
                (smaller, shrink_fraction) if accepts(smaller) else (trial, shrink_fraction / 3)
            )
        # A column may have much energy and all of it in the gaps, so each mode is also tried.
        for axis in sorted(self.axes, key=lambda axis: -self.shape[axis]):
            while trial.ranks[axis] > 1:
                if not accepts(smaller := tried({**trial.ranks, axis: trial.ranks[axis] - 1})):
                    break
                trial = smaller
        return trial
