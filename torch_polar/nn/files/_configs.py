"""transformers models and their configs: which architecture a config builds."""

import contextlib
import copy
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from ._narrowing import Narrowing, is_number, shapes_of


def pretrained_models(model: nn.Module) -> list[tuple[str, Any]]:
    """The transformers models in ``model``, itself included, by name."""
    # None exists before its base class is imported, which takes seconds.
    library = sys.modules.get("transformers.modeling_utils")
    kinds = library.PreTrainedModel if library else ()
    return [item for item in model.named_modules() if isinstance(item[1], kinds)]


def skeleton(cls: Any, config: Any) -> Any:
    """The model that a config builds, on the meta device."""
    from transformers import initialization

    # Some constructors read numbers from a tensor that they have just made.
    safely = getattr(initialization, "meta_device_safe_creation_ops", contextlib.nullcontext)
    with torch.random.fork_rng([]), torch.device("meta"), safely():
        return cls._from_config(copy.deepcopy(config))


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
    return {name: dict(_integer_fields(inner.config)) for name, inner in pretrained_models(model)}


def adopt_widths(model: nn.Module, widths: Mapping[str, Mapping[str, Any]]) -> None:
    """Set the config fields that narrowing changed. They are the ones that shape a tensor."""
    for name, inner in pretrained_models(model):
        own = dict(_integer_fields(inner.config))
        changed = {k: v for k, v in widths.get(name, {}).items() if own.get(k, v) != v}
        shaping = [path for path, value in changed.items() if _reshapes(inner, path, value)]
        for path in shaping:
            _set_field(inner.config, path, changed[path])


def _reshapes(model: Any, path: str, value: Any) -> bool:
    config = copy.deepcopy(model.config)
    try:
        before = skeleton(type(model), config)
        _set_field(config, path, value)
        after = skeleton(type(model), config)
    except Exception:  # a width that suits only the other new ones, such as a number of heads
        return True
    return any(change.shapes for change in departures(after, before).values())


def _integer_fields(config: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in vars(config).items():
        items = value if isinstance(value, list | tuple) else [value]
        if name in config.sub_configs and value is not None:
            yield from _integer_fields(value, f"{prefix}{name}.")
        elif not name.startswith("_") and (value is None or all(type(n) is int for n in items)):
            yield prefix + name, list(value) if items is value else value


def _set_field(config: Any, path: str, value: Any) -> None:
    *parents, name = path.split(".")
    for parent in parents:
        config = getattr(config, parent)
    setattr(config, name, value)


def _numbers(module: nn.Module) -> dict[str, float]:
    return {k: v for k, v in vars(module).items() if is_number(v) and not k.startswith("_")}
