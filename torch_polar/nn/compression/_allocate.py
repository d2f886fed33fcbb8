"""Sharing one budget among the forms, to where the savings cost the least error."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .forms import Form, Savings, SizeOptions, overlaps

SLACK = 1.1  # how far above the asked ratio the result may be
# What a share of the multiply-adds is worth, against that share of the parameters.
_WORK_WEIGHT = 0.1

Choice = Sequence[Form]  # forms that take the option of the same index, or are all left out


@dataclass(frozen=True)
class SizeBudget:
    """By what factor a model must shrink, in parameters or else in multiply-adds.

    Attributes:
        fast: Whether to take only options that save time, and to favour those that save more.
    """

    factor: float
    parameters: int
    multiply_adds: int
    by_work: bool
    fast: bool

    @property
    def total(self) -> int:
        return self.multiply_adds if self.by_work else self.parameters

    @property
    def needed(self) -> int:
        return self.total - math.floor(self.total / self.factor)


class Picks(NamedTuple):
    """The index of the option of each form that is used, and what they all come to.

    Attributes:
        cost: The estimated squared error.
        work: The multiply-adds that are saved.
    """

    indices: dict[Form, int]
    cost: float
    work: float


def most_saved(choices: Sequence[Choice], budget: SizeBudget) -> float:
    """The most that can be saved, which is known before any data is seen."""
    savings = {form: form.most_saved() for choice in choices for form in choice}
    costs = {form: torch.zeros_like(x.parameters) for form, x in savings.items()}
    menu = _Menu(choices, savings, costs, budget)
    return menu.saved.total(menu.at_price(1, 0))


def check_reach(saved: float, budget: SizeBudget, advice: str) -> None:
    if saved < budget.needed:
        goal, unit = ("speedup", "multiply-adds") if budget.by_work else ("ratio", "parameters")
        left = budget.total - int(saved)
        raise ValueError(
            f"{goal} {budget.factor:g} cannot be met: the largest reachable {goal} is "
            f"{math.floor(100 * budget.total / left) / 100:g}, which leaves {left:,} of the "
            f"{budget.total:,} {unit}; ask for less, or {advice}"
        )


def allocate(
    choices: Sequence[Choice],
    options: Mapping[Form, SizeOptions],
    budget: SizeBudget,
    even: bool = False,
) -> Picks:
    """The options that meet a reachable budget at about the least estimated error.

    With ``even`` the estimates are ignored, and each choice gives up about the same share.
    """
    typical = statistics.median([x.importance for x in options.values() if x.importance] or [1])
    savings = {form: x.savings for form, x in options.items()}
    estimated = {form: _cost(x, typical) for form, x in options.items()}
    costs = {form: _even_cost(x, budget) for form, x in options.items()} if even else estimated
    favours_work = budget.fast and not budget.by_work and budget.multiply_adds and not even
    menu = _Menu(choices, savings, costs, budget)
    picks = menu.within_budget(
        _WORK_WEIGHT * budget.parameters / budget.multiply_adds if favours_work else 0
    )
    chosen = zip(choices, picks.flatten().tolist(), strict=True)
    indices = {form: pick - 1 for choice, pick in chosen for form in choice if pick}
    cost = sum(float(estimated[form][n]) for form, n in indices.items())
    return Picks(indices, cost, menu.work.total(picks))


def _even_cost(options: SizeOptions, budget: SizeBudget) -> Tensor:
    """Its slope depends only on the share that is saved, so one price gives all the same share."""
    saved = options.savings.multiply_adds if budget.by_work else options.savings.parameters
    whole = 1.01 * max(float(saved.max()), 1) if len(saved) else 1
    share = (saved / whole).clamp_min(0)
    return whole * (-torch.log1p(-share) - share) / max(budget.total, 1) + 1e-12 * options.errors


def _cost(options: SizeOptions, typical: float) -> Tensor:
    """About the squared error while that is small, and unbounded as a layer loses everything."""
    # A first-order estimate is not trusted to write a layer off.
    weight = min(max((options.importance or typical) / typical, 1e-3), 1e6)
    cost = -weight * torch.log1p(-options.errors.clamp(0, 1 - 1e-12))
    saved = options.savings.parameters
    # Among exact fits prefer the larger, so that the budget is used.
    return cost + 1e-9 * saved / saved.max() if len(saved) else cost


class _Ledger(NamedTuple):
    """What each option saves alone, less what pairs of narrowings would both count."""

    alone: Tensor
    units: Tensor
    overlap: Tensor

    def beside(self, removed: Tensor) -> Tensor:
        """Each option's savings while the other rows remove so many units."""
        return self.alone - self.units * (self.overlap @ removed)

    def total(self, picks: Tensor) -> float:
        removed = self.units.gather(1, picks)
        return float(self.alone.gather(1, picks).sum() - removed.mT @ self.overlap @ removed / 2)

    def after_one_change(self, picks: Tensor) -> Tensor:
        """The total with each option in the place of its row's pick."""
        alone = self.beside(self.units.gather(1, picks))
        return self.total(picks) + alone - alone.gather(1, picks)


class _Menu:
    """A row of options for each choice. Column 0 leaves it out, and padding costs infinitely."""

    def __init__(
        self,
        choices: Sequence[Choice],
        savings: Mapping[Form, Savings],
        costs: Mapping[Form, Tensor],
        budget: SizeBudget,
    ) -> None:
        def table(rows: Sequence[Tensor], padding: float = 0) -> Tensor:
            padded = [torch.nn.functional.pad(row.double(), (1, 0)) for row in rows]
            empty = torch.zeros(0, 1, dtype=torch.float64, device="cpu")
            return pad_sequence(padded, True, padding) if padded else empty

        def summed(field: str) -> Tensor:
            return table([_sum([getattr(savings[f], field) for f in choice]) for choice in choices])

        self._budget = budget
        self.cost = table([_sum([costs[form] for form in choice]) for choice in choices], math.inf)
        if budget.fast:
            self.cost[table([~savings[choice[0]].fast for choice in choices]) > 0] = math.inf
        units = table([savings[choice[0]].units for choice in choices])
        ledgers = []
        for field, overlap in zip(("parameters", "multiply_adds"), _overlaps(choices), strict=True):
            alone = summed(field) - overlap.diagonal()[:, None] * units**2 / 2
            ledgers.append(_Ledger(alone, units, overlap.fill_diagonal_(0)))
        self.saved, self.work = ledgers[budget.by_work], ledgers[1]
        self._rivals = _rivals(choices)

    def within_budget(self, work_price: float) -> Tensor:
        """The picks, where saving a multiply-add is worth ``work_price`` parameters."""
        low, high = -70.0, 25.0  # logarithms of the price
        picks = self.at_price(math.inf, 0)
        for _ in range(24):
            middle = (low + high) / 2
            trial = self.at_price(math.exp(middle), work_price)
            if self.saved.total(trial) >= self._budget.needed:
                picks, high = trial, middle
            else:
                low = middle
        removed = self.work.units.gather(1, picks)
        self._spend_rest(picks, self.cost - math.exp(high) * work_price * self.work.beside(removed))
        if work_price and self._budget.needed and self.work.total(picks) <= 0:
            self._spend_rest(picks, self.cost, faster=True)  # a smaller table alone only adds work
        return picks

    def at_price(self, price: float, work_price: float) -> Tensor:
        """Each row's best option if savings earn this price, among rows that do not clash."""
        cost = self.cost.where(self.cost.isinf(), self.cost / price)
        removed = torch.zeros_like(cost[:, :1])
        for turn in range(4 if self.saved.overlap.any() else 1):
            earned = self.saved.beside(removed) + work_price * self.work.beside(removed)
            gains, picks = (earned - cost).max(1, keepdim=True)
            chosen = _best_without_rivals(gains.flatten().tolist(), self._rivals)
            picks *= torch.tensor([row in chosen for row in range(len(picks))], device="cpu")[
                :, None
            ].long()
            removed = removed.lerp(self.saved.units.gather(1, picks), 0.5 if turn else 1)
        return picks

    def _spend_rest(self, picks: Tensor, cost: Tensor, faster: bool = False) -> None:
        """Change one row at a time while that helps, or while too much is saved.

        With ``faster``, the first changes are the cheapest that leave the model with less work.
        """
        budget = self._budget
        most = budget.total - budget.total / (SLACK * budget.factor)
        while True:
            saved, after = self.saved.total(picks), self.saved.after_one_change(picks)
            work, work_after = self.work.total(picks), self.work.after_one_change(picks)
            change = cost - cost.gather(1, picks)
            allowed = (after >= budget.needed) & cost.isfinite()
            used = picks.flatten().tolist()
            allowed[
                [row for row, rivals in enumerate(self._rivals) if any(used[r] for r in rivals)]
            ] = False
            if faster:
                enough = allowed & (work_after > 0)
                allowed = enough if work > 0 or enough.any() else allowed & (work_after > work)
            due = faster and work <= 0
            if saved <= most and not due:
                allowed &= (after <= most) & (change < 0)
            elif (allowed & (after <= most)).any():
                allowed &= after <= most
            elif not due:
                allowed &= (after < saved - 0.5) & (change <= 0)
            if not allowed.any():
                return
            row, pick = divmod(int(change.where(allowed, math.inf).argmin()), cost.shape[1])
            picks[row] = pick


def _sum(rows: Sequence[Tensor]) -> Tensor:
    return torch.stack([*rows]).sum(0)


def _overlaps(choices: Sequence[Choice]) -> list[Tensor]:
    """Those of the narrowings, summed over the forms of each choice."""
    members: list[Any] = [(row, f) for row, x in enumerate(choices) for f in x if f.prunes]
    rows = torch.zeros(len(choices), len(members), dtype=torch.float64, device="cpu")
    rows[[row for row, _ in members], range(len(members))] = 1
    return [rows @ overlap @ rows.mT for overlap in overlaps([form for _, form in members])]


def _rivals(choices: Sequence[Choice]) -> list[set[int]]:
    """For each row, those that change one of its layers. Narrowings can be combined."""
    rows = defaultdict(set)
    for row, choice in enumerate(choices):
        for name in (name for form in choice for name in form.layers):
            rows[name].add(row)
    narrows = [choice[0].prunes for choice in choices]
    rivals: list[set[int]] = [set() for _ in choices]
    for sharing in rows.values():
        for row in sharing:
            rivals[row] |= {r for r in sharing if r != row and not (narrows[r] and narrows[row])}
    return rivals


def _best_without_rivals(gains: list[float], rivals: list[set[int]]) -> set[int]:
    """Rows of a large total gain: each is tried in the place of its rivals, until none helps."""
    order = sorted((row for row, gain in enumerate(gains) if gain > 0), key=lambda r: -gains[r])
    chosen: set[int] = set()
    improved = True
    while improved:
        improved = False
        for row in (row for row in order if row not in chosen):
            leaving, joining = rivals[row] & chosen, {row}
            freed = {other for gone in leaving for other in rivals[gone] if gains[other] > 0}
            for other in sorted(freed, key=lambda r: -gains[r]):
                if rivals[other] & chosen <= leaving and not rivals[other] & joining:
                    joining.add(other)
            if sum(gains[r] for r in joining) > (1 + 1e-9) * sum(gains[r] for r in leaving):
                chosen -= leaving
                chosen |= joining
                improved = True
    return chosen
