"""From a model to the content of a model file, and back."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..layers import (
    FactorizedLayer,
    TuckerLayout,
    TuckerLinear,
    copy_with,
    factorized_type,
    obstacles,
    resize,
    share_input,
    sharing_groups,
    standard_layer,
    tie,
    tied_layers,
    variant_of,
    widened,
)
from ._format import ModelFile, key_of, part_shapes
from ._narrowing import Narrowing, is_number


class Mismatch(ValueError):
    """The file is of another architecture. The caller knows the remedy."""


def contents_of(model: nn.Module, narrowed: Mapping[str, Narrowing] | None = None) -> ModelFile:
    """What a file must hold of ``model``. ``narrowed`` adds to what its modules have noted."""
    file = ModelFile(model.state_dict(), {})
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, FactorizedLayer):
            file.layers[name] = module._layout
            if variant_of(module).transposed:
                file.transposed.add(name)
        if change := (narrowed or {}).get(name, Narrowing()) | Narrowing.of(module):
            file.narrowed[name] = change
            # A state_dict leaves out the buffers that a constructor makes, at their first size.
            buffers = module.named_buffers(recurse=False, remove_duplicate=False)
            file.state |= {key_of(name, k): v for k, v in buffers if k in change.shapes}
    return file


@torch.inference_mode(False)  # the new model must be able to train
@torch.no_grad()
def rebuild(dense_model: nn.Module, file: ModelFile, *, check_widths: bool = True) -> nn.Module:
    """A copy of a model with the layers and the state of ``file``.

    Tensors on the meta device are made on the CPU, with the file's dtypes. Unless
    ``check_widths``, a module may have any widths before it is narrowed.
    """
    file = replace(file, state=dict(file.state), layers=dict(file.layers))
    model = _loosened(dense_model, file)
    for name, change in file.narrowed.items():
        _narrow(model, name, change, file.state, check_widths)
    _retie(model, file)
    _complete_ties(model, file)
    # Tensors with several keys tell which layers are tied, and which share their input factor.
    parts = {
        name: [file.state[key] for key in part_shapes(name, layout)]
        for name, layout in file.layers.items()
    }
    model = copy_with(model, _factorized_layers(model, file, parts))
    _share(model, parts)
    return _with_state(model, file.state)


def _loosened(model: nn.Module, file: ModelFile) -> nn.Module:
    """New modules on the same parameters, dense where the file has another factorised layer."""
    dense = {
        name: layer.to_dense()
        for name, layer in model.named_modules()
        if isinstance(layer, FactorizedLayer)
        and name in file.layers
        and (
            layer._layout != file.layers[name]
            or variant_of(layer).transposed != (name in file.transposed)
            or hasattr(layer, "padding_row") != (key_of(name, "padding_row") in file.state)
            or name in file.narrowed
        )
    }
    return copy_with(model, dense, stand_ins={x: x for x in model.parameters()})


def _narrow(
    model: nn.Module, name: str, change: Narrowing, state: dict[str, Tensor], check: bool
) -> None:
    try:
        module = model.get_submodule(name)
        shapes = {leaf: tuple(getattr(module, leaf).shape) for leaf in change.shapes}
        sizes = {leaf: getattr(module, leaf) for leaf in change.sizes}
    except AttributeError as error:
        raise Mismatch(f"the model lacks what was narrowed in {name!r} ({error})") from None
    pairs: dict[str, tuple[Any, Any]] = {**change.shapes, **change.sizes}
    for leaf, value in (shapes | sizes).items():
        if value not in pairs[leaf] and (check or not (leaf in shapes or is_number(value))):
            raise Mismatch(
                f"{key_of(name, leaf)!r} is {value} in the model, and was {pairs[leaf][0]} before "
                "the file's was narrowed"
            )
    persistent, tensors = module.state_dict().keys(), {}
    for leaf, (_, shape) in change.shapes.items():
        if leaf in persistent:  # its numbers come later
            tensors[leaf] = torch.zeros((), device="cpu").expand(shape)
        elif key_of(name, leaf) in state:
            tensors[leaf] = state.pop(key_of(name, leaf))
    afters = {leaf: after for leaf, (_, after) in change.sizes.items()}
    resize(module, tensors, afters, before=change.before())


def _retie(model: nn.Module, file: ModelFile) -> None:
    """Narrowing makes a tensor for each holder, so join those that the file stores once."""
    first: dict[int, Tensor] = {}
    for name, change in file.narrowed.items():
        module = model.get_submodule(name)
        for leaf in change.shapes:
            if (stored := file.state.get(key_of(name, leaf))) is not None:
                setattr(module, leaf, first.setdefault(id(stored), getattr(module, leaf)))


def _factorized_layers(
    model: nn.Module, file: ModelFile, parts: Mapping[str, list[Tensor]]
) -> dict[str, FactorizedLayer]:
    """A layer for each factorised weight. The state gets the dense weight where none can stand."""
    free = {model.get_submodule(name) for name, why in obstacles(model).items() if not why}
    targets = {name: _target(model, name, file) for name in file.layers}
    layers = {}
    for group in sharing_groups({name: [id(core)] for name, (core, *_) in parts.items()}):
        tied = len({targets[name] for name in group}) > 1
        tied &= all(key_of(name, "padding_row") not in file.state for name in group)
        for name in group:
            if isinstance(target := targets[name], FactorizedLayer):
                continue
            if layer := _layer(name, target, target in free, tied, file):
                layers[target] = name, layer  # once, however many names the module has
    return dict(layers.values())


def _complete_ties(model: nn.Module, file: ModelFile) -> None:
    """Checkpoints often hold a tied weight once. Give its other layers the same entry."""
    free = [name for name, why in obstacles(model).items() if not why]
    for group in tied_layers(model, free):
        source = next((name for name in group if name in file.layers), None)
        for name in group:
            if source is None or name in file.layers or key_of(name, "weight") in file.state:
                continue
            layout = file.layers[name] = file.layers[source]
            keys = zip(part_shapes(name, layout), part_shapes(source, layout), strict=True)
            file.state |= {key: file.state[stored] for key, stored in keys}


def _target(model: nn.Module, name: str, file: ModelFile) -> Any:
    try:
        target: Any = model.get_submodule(name)
        factorized = isinstance(target, FactorizedLayer)
        shape = target._weight_shape if factorized else tuple(target.weight.shape)
    except AttributeError:
        raise Mismatch(f"the model has no layer {name!r} with a weight") from None
    stored = file.layers[name].weight_shape[:: -1 if name in file.transposed else 1]
    if shape != stored:
        raise Mismatch(f"layer {name!r} has a weight of shape {shape}, and {stored} in the file")
    core = key_of(name, "core")
    _check_real(core, file.state[core], target.core if factorized else target.weight)
    return target


def _layer(name: str, target: Any, free: bool, tied: bool, file: ModelFile) -> Any:
    """The factorised layer for ``target``, or None. The state is made to suit either."""
    layout, state, padding = file.layers[name], file.state, key_of(name, "padding_row")
    padding_idx = getattr(target, "padding_idx", None)
    standard: Any = standard_layer(target) if free else None
    cls = standard and factorized_type(standard, layout.kind)
    core, *parts = (state.pop(key) for key in part_shapes(name, layout))
    transposed = name in file.transposed
    matrix = type(layout) is TuckerLayout and len(layout.shape) == 2
    if cls and variant_of(standard).transposed != transposed and matrix:
        # A checkpoint's weight was factorised as it was stored.
        layout = TuckerLayout.full(layout.weight_shape[::-1]).with_rank(layout.rank[::-1])
        core, parts, transposed = core.mT, parts[::-1], not transposed
    wide = widened(core)
    stacks = (widened(part).reshape(layout.groups, *part.shape[-2:]).to(wide) for part in parts)
    factors = dict(zip(layout.modes, stacks, strict=True))
    if (
        cls
        and getattr(standard, "groups", 1) == layout.groups
        and variant_of(standard).transposed == transposed
    ):
        state.update(zip(part_shapes(name, layout), (core, *parts), strict=True))
        if padding_idx is not None and not tied and padding not in state:
            state[padding] = layout.rebuild(wide, factors)[padding_idx].to(core.dtype)
        return cls._shell(standard, layout.rank, layout.shape, tied=tied)._fill(
            standard, wide, factors
        )
    weight = layout.rebuild(wide, factors)
    if padding_idx is not None and padding in state:
        weight[padding_idx] = state.pop(padding)
    state[key_of(name, "weight")] = weight.mT if transposed else weight
    return None


def _share(model: nn.Module, parts: Mapping[str, list[Tensor]]) -> None:
    """Share between factorised layers what the file stores once for them."""
    modules: dict[Any, list[Tensor]] = {model.get_submodule(k): v for k, v in parts.items()}
    weights = {
        layer: [(layer._layout, *map(id, stored))]
        for layer, stored in modules.items()
        if isinstance(layer, FactorizedLayer) and not hasattr(layer, "padding_row")
    }
    for group in sharing_groups(weights):
        tie(group)
    inputs = {
        layer: [id(stored[1])]
        for layer, stored in modules.items()
        if isinstance(layer, TuckerLinear) and len(layer.shape) == 2 and layer.modes == (1,)
    }
    for linears in sharing_groups(inputs):
        if len({layer.core for layer in linears}) > 1:
            share_input(linears)


def _check_real(key: str, stored: Tensor, target: Tensor) -> None:
    if stored.is_complex() and not target.is_complex():
        raise Mismatch(f"{key!r} is complex in the file and real in the model")


def _with_state(model: nn.Module, state: dict[str, Tensor]) -> nn.Module:
    wanted = model.state_dict(keep_vars=True)
    given: dict[int, Tensor] = {}
    for key, tensor in wanted.items():
        if key in state and isinstance(tensor, Tensor):
            _check_real(key, state[key], tensor)
            first = given.setdefault(id(tensor), state[key])
            if first is not state[key] and not torch.equal(first, state[key]):
                # The saved model did not have this tie, whatever its config says.
                owner, _, leaf = key.rpartition(".")
                wanted[key] = copy.deepcopy(tensor)
                setattr(model.get_submodule(owner), leaf, wanted[key])
                given[id(wanted[key])] = state[key]
    made: dict[int, Any] = {}
    for key, tensor in wanted.items():
        if id(tensor) in given:
            stored = state.setdefault(key, given[id(tensor)])  # a tied tensor is often held once
            if tensor.is_meta and id(tensor) not in made and stored.shape == tensor.shape:
                values, is_parameter = stored.clone(), isinstance(tensor, nn.Parameter)
                made[id(tensor)] = (
                    type(tensor)(values, tensor.requires_grad) if is_parameter else values
                )
    if made:
        model = copy.deepcopy(model, made)
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        details = " ".join(str(error).split())
        details = details if len(details) < 500 else f"{details[:500]}…"
        raise Mismatch(f"the file does not fit the model ({details})") from None
    return model
