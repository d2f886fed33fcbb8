"""Saving a compressed model, and loading it onto a dense one."""

from typing import Any

import torch
from torch import Tensor, nn

from ..layers import (
    FactorizedLayer,
    TuckerLayout,
    check_model,
    copy_with,
    factorized_type,
    obstacles,
    widened,
)
from . import _format
from ._format import FilePath, key_of, part_shapes

_OTHER_MODEL = "build the model that the file was made from"


def save_model(model: nn.Module, path: FilePath) -> None:
    """Write a model's state, and the ranks of its factorised layers, to a safetensors file.

    The file appears whole or not at all, and replaces one of the same name.

    Example:
        >>> import tempfile
        >>> from torch_polar.nn import TuckerLinear
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_model(nn.Sequential(TuckerLinear(64, 32, 4)), f"{folder}/small.safetensors")
        ...     load_model(nn.Sequential(nn.Linear(64, 32)), f"{folder}/small.safetensors")[0].rank
        (4, 4)
    """
    check_model(model)
    modules = model.named_modules(remove_duplicate=False)
    layers = {name: layer._layout for name, layer in modules if isinstance(layer, FactorizedLayer)}
    _format.write(path, model.state_dict(), layers, overwrite=True)


def load_model(dense_model: nn.Module, path: FilePath) -> nn.Module:
    """Copy a model with the layers and the state in a model file. Nothing is fitted again.

    Where a layer cannot be replaced, it stays dense and gets the stored weight multiplied out.
    That happens with files that ``torch-polar compress`` made without seeing the model's code.
    See :func:`save_model` for an example.

    Args:
        dense_model: The architecture, with any weights. It is not changed, and it sets the result's
            devices, dtypes, train or eval mode and frozen flags.
        path: A file from :func:`save_model` or ``torch-polar compress``. It can run no code.

    Raises:
        ValueError: If the file is damaged, of a later version, or of another architecture.
    """
    check_model(dense_model)
    state, layouts = _format.read(path)
    free = {dense_model.get_submodule(n) for n, why in obstacles(dense_model).items() if not why}
    replacements = {}
    with torch.no_grad():
        for name, layout in layouts.items():
            target = _target(dense_model, name, layout)
            if isinstance(target, FactorizedLayer):
                if target._layout == layout:
                    continue
                free.add(target := target.to_dense())
            core, *parts = (widened(state[key]) for key in part_shapes(name, layout))
            _check_real(key_of(name, "core"), core, target.weight)
            stacks = (part.reshape(layout.groups, *part.shape[-2:]).to(core) for part in parts)
            factors = dict(zip(layout.modes, stacks, strict=True))
            cls = factorized_type(target, layout.kind)
            padding = key_of(name, "padding_row")
            if cls and target in free and getattr(target, "groups", 1) == layout.groups:
                layer = cls._shell(target, layout.rank, layout.shape)._fill(target, core, factors)
                replacements[name] = layer
                if padding not in state and getattr(target, "padding_idx", None) is not None:
                    state[padding] = layout.rebuild(core, factors)[target.padding_idx]
            else:
                weight = state[key_of(name, "weight")] = layout.rebuild(core, factors)
                if padding in state and getattr(target, "padding_idx", None) is not None:
                    weight[target.padding_idx] = state.pop(padding)
                for key in part_shapes(name, layout):
                    del state[key]
    model = copy_with(dense_model, replacements)
    _load_state(model, state)
    return model


def _target(model: nn.Module, name: str, layout: TuckerLayout) -> Any:
    try:
        target: Any = model.get_submodule(name)
        shape = tuple(target.weight.shape)
    except AttributeError:
        raise ValueError(f"the model has no layer {name!r} with a weight; {_OTHER_MODEL}") from None
    if shape != layout.weight_shape:
        raise ValueError(
            f"layer {name!r} has a weight of shape {shape}, and {layout.weight_shape} in the file; "
            f"{_OTHER_MODEL}"
        )
    return target


def _check_real(key: str, stored: Tensor, target: Tensor) -> None:
    if stored.is_complex() and not target.is_complex():
        raise ValueError(f"{key!r} is complex in the file and real in the model; {_OTHER_MODEL}")


def _load_state(model: nn.Module, state: dict[str, Tensor]) -> None:
    wanted = model.state_dict(keep_vars=True)
    given = {id(wanted[key]): state[key] for key in state if key in wanted}
    for key, tensor in wanted.items():
        if key not in state and id(tensor) in given:  # checkpoints often hold a tied tensor once
            state[key] = given[id(tensor)]
        if key in state and isinstance(tensor, Tensor):
            _check_real(key, state[key], tensor)
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        details = " ".join(str(error).split())
        raise ValueError(f"the file does not fit the model ({details}); {_OTHER_MODEL}") from None
