"""Finding the largest setting that a budget allows."""

import math
from collections.abc import Callable
from typing import TypeVar

Outcome = TypeVar("Outcome")


def largest_within(
    trial: Callable[[float], tuple[float, Outcome]],
    budget: float,
    start: float,
    limits: tuple[float, float],
    *,
    tolerance: float,
    power: float = 1,
    trials: int = 12,
) -> Outcome | None:
    """The outcome of the largest setting tried that spent at most ``budget``, or None.

    Spending grows about as a ``power`` of the setting, so this is the secant method on logarithms,
    kept inside a bracket. It stops once the budget is used to within ``tolerance``.
    """
    low, high, best = 0.0, math.inf, None
    setting, last = min(max(start, limits[0]), limits[1]), None
    for _ in range(trials):
        spent, outcome = trial(setting)
        if spent <= budget:
            low, best = setting, outcome
        else:
            high = setting
        met = (1 - tolerance) * budget <= spent <= budget
        if met or high < low * (1 + tolerance / 4) or high <= limits[0] or low >= limits[1]:
            break
        if last and last[1] and spent:
            power = min(max(math.log(spent / last[1]) / math.log(setting / last[0]), 0.02), 4)
        last = setting, spent
        wanted = (1 - tolerance / 2) * budget
        change = math.log(max(wanted / spent, 1e-300)) / power if spent else math.inf
        setting *= math.exp(min(max(change, -5), 3))
        if not low < setting < high:
            setting = math.sqrt(low * high)
        setting = min(max(setting, limits[0]), limits[1])
    return best
