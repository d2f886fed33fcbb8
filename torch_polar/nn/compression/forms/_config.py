"""The fields of a transformers config that set the widths of shared modes, found by trying them."""

import copy
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from ...layers import resize, variant_of
from ._narrow import Narrowing

Shapes = dict[tuple[str, str], tuple[int, ...]]


class Field(NamedTuple):
    """A field that gives all of ``modes`` one width, which is ``step`` times its value."""

    path: tuple[str, ...]
    step: int
    modes: list[Narrowing]


def is_pretrained(model: nn.Module) -> bool:
    modeling = sys.modules.get("transformers.modeling_utils")
    return modeling is not None and isinstance(model, modeling.PreTrainedModel)


def config_fields(model: Any, modes: Sequence[Narrowing]) -> list[Field]:
    """The fields that change the shapes of some of ``modes`` and nothing else."""
    before = _build(model, {})
    if before is None or _shapes(before) != _shapes(model):
        return []
    by_width = defaultdict(list)
    for mode in modes:
        by_width[mode.width].append(mode)
    fields: list[Field] = []
    # The likeliest first: those equal to a width, those that divide one, and those left unset.
    settings = sorted(_settings(model.config, ()), key=lambda item: -(item[1] or 0))
    for width, alike in by_width.items():
        for path, value in settings:
            if not alike or (value is not None and (value < 2 or width % value)):
                continue
            step = width // (value or width)
            after = _build(model, {path: width // step - 1})
            if after is not None and (changed := _changed(alike, step, before, after)):
                fields.append(Field(path, step, changed))
                alike = [mode for mode in alike if mode not in changed]
    return fields


def update_config(model: Any, values: dict[tuple[str, ...], int]) -> None:
    """Set these fields of a narrowed model, and the attributes that its class derives from them."""
    built = _build(model, values)
    if built is None:
        return
    for name, module in model.named_modules():
        twin = built.get_submodule(name)
        if hasattr(twin, "config"):
            for holder, source in _configs(module.config, twin.config):
                own = {path[-1] for path in values} & vars(source).keys()
                vars(holder).update({key: getattr(source, key) for key in own})
        sizes = {
            k: v for k, v in vars(twin).items() if type(v) is int and getattr(module, k, v) != v
        }
        if sizes:
            resize(module, {}, sizes)


def _configs(config: Any, other: Any) -> Iterator[tuple[Any, Any]]:
    yield config, other
    for key, value in vars(config).items():
        if hasattr(value, "to_dict") and hasattr(other, key):
            yield from _configs(value, getattr(other, key))


def _settings(config: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], int | None]]:
    for key, value in vars(config).items():
        if hasattr(value, "to_dict"):
            yield from _settings(value, (*path, key))
        elif (value is None or type(value) is int) and not key.startswith("_"):
            yield (*path, key), value


def _build(model: Any, values: dict[tuple[str, ...], int]) -> nn.Module | None:
    """The model's class on the meta device with some fields changed, if it takes them."""
    config = copy.deepcopy(model.config)
    try:
        for (*parents, key), value in values.items():
            holder = config
            for parent in parents:
                holder = getattr(holder, parent)
            setattr(holder, key, value)
        with torch.device("meta"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return type(model)(config)
    except Exception:  # a config's checks raise errors of their own classes
        return None


def _shapes(model: nn.Module) -> Shapes:
    return {
        (name, key): tuple(x.shape)
        for name, module in model.named_modules()
        for key, x in (
            *module.named_parameters(recurse=False),
            *module.named_buffers(recurse=False),
        )
    }


def _changed(
    modes: Sequence[Narrowing], units: int, before: nn.Module, after: nn.Module
) -> list[Narrowing]:
    """The modes that ``after`` has lost so many units of, if that is all the difference."""
    old, new = _shapes(before), _shapes(after)
    changed = [m for m in modes if all(old[s[:2]] != new.get(s[:2]) for s in m.slots)]
    removed: Counter[tuple[str, str, int]] = Counter()
    for mode in changed:
        for slot in mode.slots:
            flips = (
                slot.tensor == "weight"
                and variant_of(mode.layers.get(slot.module, before)).transposed
            )
            removed[slot.module, slot.tensor, 1 - slot.axis if flips else slot.axis] += (
                units * slot.index.shape[1]
            )
    wanted = {
        place: tuple(size - removed[(*place, axis)] for axis, size in enumerate(shape))
        for place, shape in old.items()
    }
    # A scale that is worked out from the width would change the model.
    scales = [
        {
            (name, k, v)
            for name, module in model.named_modules()
            for k, v in vars(module).items()
            if type(v) is float
        }
        for model in (before, after)
    ]
    return changed if wanted == new and scales[0] == scales[1] else []
