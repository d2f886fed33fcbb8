"""Checking what the user asked :func:`compress` for, and which layers that covers."""

import math
import numbers
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from ...linalg._norms import all_finite
from ..layers import Rank, TuckerLayout, obstacles
from ._candidates import extra_parameters, full_layout

Selector = str | type[nn.Module] | Iterable[str | type[nn.Module]] | None
NO_GAIN = "would not shrink"


def check_goal(ratio: Any, max_error: Any, rank: Any) -> None:
    goals = {"ratio": ratio, "max_error": max_error, "rank": rank}
    given = [name for name, value in goals.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"give exactly one of ratio, max_error and rank, got {' and '.join(given) or 'none'}"
        )
    value = goals[given[0]]
    if isinstance(value, bool) or (rank is None and not isinstance(value, numbers.Real)):
        raise TypeError(f"{given[0]} must be a number, got {value!r}")
    if ratio is not None and not 1 <= ratio < math.inf:
        raise ValueError(
            f"ratio is parameters before / after, finite and at least 1, got {ratio}; "
            "use 4 to keep a quarter"
        )
    if max_error is not None and not 0 <= max_error < 1:
        raise ValueError(f"max_error is a relative error in [0, 1), got {max_error}; try 0.1")


def reasons_to_skip(
    model: nn.Module, include: Selector, exclude: Selector
) -> dict[str, str | None]:
    """Every layer of the report, with why it stays as it is, or None if it may be replaced."""
    included = None if include is None else _selected(model, include, "include")
    excluded = set() if exclude is None else _selected(model, exclude, "exclude")
    reasons = obstacles(model)
    for name, reason in reasons.items():
        layer: Any = model.get_submodule(name)
        if layer in excluded or (included is not None and layer not in included):
            reasons[name] = "excluded"
        elif reason is None and not all_finite(layer.weight):
            raise ValueError(f"the weight of {name!r} holds NaN or infinity; mend it or exclude it")
    return reasons


def _selected(model: nn.Module, selector: Any, argument: str) -> set[nn.Module]:
    """The modules that match, and everything inside them."""
    single = isinstance(selector, str) or not isinstance(selector, Iterable)
    modules: list[tuple[str, Any]] = list(model.named_modules(remove_duplicate=False))
    selected: set[nn.Module] = set()
    for item in [selector] if single else selector:
        matches: list[Any]
        if isinstance(item, type):
            matches = [module for _, module in modules if isinstance(module, item)]
        elif isinstance(item, str):
            matches = [m for name, m in modules if name == item or fnmatchcase(name, item)]
            if not matches:
                raise ValueError(f"{argument} {item!r} matches no module; {_choices(model)}")
        else:
            raise TypeError(
                f"{argument} takes names, patterns and classes, got {type(item).__name__}"
            )
        selected.update(inner for module in matches for inner in module.modules())
    return selected


def given_layouts(
    model: nn.Module, rank: Rank | Mapping[str, Rank], reasons: dict[str, str | None]
) -> dict[str, TuckerLayout]:
    """The layouts that ``rank`` asks for. Layers that get none are noted in ``reasons``."""
    if isinstance(rank, Mapping) and (unknown := [name for name in rank if name not in reasons]):
        raise ValueError(f"rank names {unknown[0]!r}, which is no layer; {_choices(model)}")
    layouts = {}
    for name in [name for name, reason in reasons.items() if reason is None]:
        dense: Any = model.get_submodule(name)
        full = full_layout(dense)
        wanted = rank.get(name) if isinstance(rank, Mapping) else rank
        if wanted is None:
            reasons[name] = "no rank given"
            continue
        if isinstance(rank, numbers.Integral):  # one int for all layers cannot suit each
            wanted = [min(-(-int(rank) // full.groups) * full.groups, n) for n in full.shape[:2]]
        elif isinstance(rank, float) and 0 < rank < full._ladder()[0].numel / dense.weight.numel():
            wanted = full._ladder()[0].rank
        try:
            layout = full.with_rank(wanted)
        except (TypeError, ValueError) as error:
            raise type(error)(f"layer {name!r}: {error}") from None
        if layout.numel + extra_parameters(dense) < dense.weight.numel():
            layouts[name] = layout
        else:
            reasons[name] = NO_GAIN
    return layouts


def _choices(model: nn.Module) -> str:
    names = list(map(repr, obstacles(model)))
    return f"the layers are {', '.join(names[:8]) or 'none'}{', …' if names[8:] else ''}"
