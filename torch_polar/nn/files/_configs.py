"""transformers models and their configs: which architecture a config builds."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

from .._transformers import integer_fields, pretrained_models, set_field, skeleton
from ..layers import shapes_of
from ._narrowing import Narrowing, is_number


def departures(model: nn.Module, built: nn.Module) -> dict[str, Narrowing]:
    """The shapes and the numeric attributes in which ``model`` differs from one of its class."""
    modules, found = dict(built.named_modules(remove_duplicate=False)), {}
    for name, module in model.named_modules(remove_duplicate=False):
        if name not in modules:
            continue
        old, new = shapes_of(modules[name]), shapes_of(module)
        shapes = {k: (old[k], new[k]) for k in new if old.get(k, new[k]) != new[k]}
        old_sizes, new_sizes = _numbers(modules[name]), _numbers(module)
        sizes = {k: (old_sizes[k], v) for k, v in new_sizes.items() if old_sizes.get(k, v) != v}
        if change := Narrowing(shapes, sizes):
            found[name] = change
    return found


def widths_of(model: nn.Module) -> dict[str, dict[str, Any]]:
    """The config fields that may hold a width, for each transformers model by name."""
    return {name: dict(integer_fields(inner.config)) for name, inner in pretrained_models(model)}


def adopt_widths(model: nn.Module, widths: Mapping[str, Mapping[str, Any]]) -> None:
    """Set the config fields that narrowing changed. They are the ones that shape a tensor."""
    for name, inner in pretrained_models(model):
        own = dict(integer_fields(inner.config))
        changed = {k: v for k, v in widths.get(name, {}).items() if own.get(k, v) != v}
        shaping = [path for path, value in changed.items() if _reshapes(inner, path, value)]
        for path in shaping:
            set_field(inner.config, path, changed[path])


def _reshapes(model: Any, path: str, value: Any) -> bool:
    config = copy.deepcopy(model.config)
    try:
        before = skeleton(type(model), config)
        set_field(config, path, value)
        after = skeleton(type(model), config)
    except Exception:  # a width that suits only the other new ones, such as a number of heads
        return True
    return any(change.shapes for change in departures(after, before).values())


def _numbers(module: nn.Module) -> dict[str, float]:
    return {k: v for k, v in vars(module).items() if is_number(v) and not k.startswith("_")}
