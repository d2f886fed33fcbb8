"""Sharing a budget of parameters among layers, to where they remove the most error."""

import math
import statistics
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ._candidates import Candidates

SLACK = 1.1  # how far above the asked ratio the result may be


def allocate(layers: Mapping[str, Candidates], total: int, ratio: float) -> dict[str, int]:
    """One candidate per layer, so that a model of ``total`` parameters shrinks by ``ratio``."""
    sizes = [candidates.sizes for candidates in layers.values()]
    fixed = total - sum(int(size[-1]) for size in sizes)
    least = fixed + sum(int(size[0]) for size in sizes)
    budget = math.floor(total / ratio) - fixed
    if least - fixed > budget:
        raise ValueError(
            f"ratio {ratio:g} cannot be met: the largest reachable ratio is "
            f"{math.floor(100 * total / least) / 100:g}, as {fixed:,} of the {total:,} parameters "
            "cannot be compressed; ask for less, or include more layers"
        )
    if not layers:
        return {}
    # A row per layer, padded with candidates that are never chosen.
    size = pad_sequence(sizes, True).double()
    typical = statistics.median([c.importance for c in layers.values() if c.importance] or [1])
    costs = [_cost(candidates, typical) for candidates in layers.values()]
    cost = pad_sequence(costs, True, math.inf)
    picks = _at_best_price(size, cost, budget)
    _spend_rest(size, cost, picks, budget, total / (SLACK * ratio) - fixed)
    return dict(zip(layers, picks.flatten().tolist(), strict=True))


def _cost(candidates: Candidates, typical: float) -> Tensor:
    """About the squared error while that is small, and unbounded as a layer loses everything."""
    # A first-order estimate is not trusted to write a layer off.
    weight = min(max((candidates.importance or typical) / typical, 1e-3), 1e6)
    cost = -weight * torch.log1p(-candidates.errors.clamp_max(1 - 1e-12))
    # Among exact fits prefer the larger, so that the budget is used.
    return cost + 1e-9 * (1 - candidates.sizes.double() / candidates.sizes[-1])


def _at_best_price(size: Tensor, cost: Tensor, budget: int) -> Tensor:
    """Each layer's choice at the lowest price per parameter that keeps within the budget."""
    low, high = -70.0, 25.0  # logarithms
    for _ in range(50):
        middle = (low + high) / 2
        picks = (cost + math.exp(middle) * size).argmin(1, keepdim=True)
        low, high = (middle, high) if size.gather(1, picks).sum() > budget else (low, middle)
    return (cost + math.exp(high) * size).argmin(1, keepdim=True)


def _spend_rest(size: Tensor, cost: Tensor, picks: Tensor, budget: int, least: float) -> None:
    """Change one layer at a time while that helps, or while fewer than ``least`` are spent."""
    while True:
        spent = size.gather(1, picks).sum()
        after = spent + size - size.gather(1, picks)
        change = cost - cost.gather(1, picks)
        allowed = (after <= budget) & cost.isfinite()
        if spent >= least:
            allowed &= (after >= least) & (change < 0)
        elif (allowed & (after >= least)).any():
            allowed &= after >= least
        else:
            allowed &= after > spent
        if not allowed.any():
            return
        layer, pick = divmod(int(change.where(allowed, math.inf).argmin()), size.shape[1])
        picks[layer] = pick
