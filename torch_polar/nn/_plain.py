"""Turning factorised layers into plain ``torch.nn`` ones."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from ._deferred import Call, Deferred
from .files import forbid_folders
from .layers import (
    FactorizedLayer,
    add_margins,
    check_model,
    copy_attributes,
    copy_with,
    count,
    sharing_groups,
    variant_of,
)

_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
_ZERO_PADDING = {2: nn.ZeroPad1d, 4: nn.ZeroPad2d, 6: nn.ZeroPad3d}
_MOST_GROWTH = 1.1


@torch.inference_mode(False)
@torch.no_grad()
def to_plain(model: nn.Module, *, keep_weight: bool = True) -> nn.Module:
    """Copy a model with ``torch.nn`` layers only, to deploy it without this package.

    Each factorised layer becomes a ``Sequential`` of two to four small dense layers, or one dense
    layer where that is no larger. Factors of reshaped modes are multiplied out, and so are those of
    kernel axes unless they make a separable convolution. A warning says if the model grows by over
    a tenth.

    Args:
        model: Any module, or one factorised layer. It is not changed.
        keep_weight: Give each ``Sequential`` a ``weight``, in case a parent reads it. It is
            multiplied out when it is used, or once when a pickle of the model is opened.

    Example:
        >>> import torch_polar as tp
        >>> chain = tp.nn.to_plain(tp.nn.TuckerConv2d(32, 64, 3, (8, 4)))
        >>> [tuple(conv.weight.shape) for conv in chain]
        [(4, 32, 1, 1), (8, 4, 3, 3), (64, 8, 1, 1)]
    """
    check_model(model)
    owners = _owners(model)
    plain: dict[FactorizedLayer, nn.Module] = {}
    for group in sharing_groups({x: [x.core, *x.factors] for x in owners}):
        # torch's own attention and transformer layers use their children's weights as they are.
        whole = any(
            kind.__module__.startswith("torch.nn.") for layer in group for kind in owners[layer]
        )
        for layer, steps in zip(group, _smallest_steps(group, whole), strict=True):
            plain[layer] = _joined(layer, steps, keep_weight and bool(owners[layer]))
    names = {name: plain[layer] for name, layer in model.named_modules() if layer in plain}
    new = copy_with(model, names)
    forbid_folders(new)
    before, after = count(model.parameters()), count(new.parameters())
    if after > _MOST_GROWTH * before:
        warnings.warn(
            f"to_plain grew the model from {before:,} to {after:,} parameters, since it multiplies "
            "out split modes, kernel factors and the weights of torch's attention layers; export "
            "the compressed model itself to keep its size",
            stacklevel=4,
        )
    return new


def _owners(model: nn.Module) -> dict[FactorizedLayer, set[type]]:
    """For each factorised layer, the class of the nearest ancestor that is no mere container."""
    owners: dict[FactorizedLayer, set[type]] = {}

    def visit(module: nn.Module, owner: set[type]) -> None:
        if isinstance(module, FactorizedLayer):
            owners.setdefault(module, set()).update(owner)
        for child in module.children():
            visit(child, owner if type(module) in _CONTAINERS else {type(module)})

    visit(model, set())
    return owners


def _smallest_steps(group: Sequence[FactorizedLayer], whole: bool) -> list[list[nn.Module]]:
    """For layers that share parameters, the dense layers that each input meets in turn."""
    chains = _tied([layer._plain_chain() for layer in group])
    if any(variant_of(layer).scale != 1 for layer in group):  # only a chain can hold a scale
        return chains
    shapes = {layer.core: layer._weight_shape for layer in group}
    dense = sum(torch.Size(shape).numel() for shape in shapes.values())
    weights = {step.get_parameter("weight") for chain in chains for step in chain}
    if whole or dense <= count(weights):
        return _tied([[layer._plain_dense()] for layer in group])
    return chains


def _tied(chains: list[list[Any]]) -> list[list[nn.Module]]:
    """The chains, with one parameter for each weight that several of them have."""
    known: list[nn.Parameter] = []
    for chain in chains:
        for step in chain:
            step.weight = next((w for w in known if torch.equal(w, step.weight)), step.weight)
        known += [step.weight for step in chain]
    return chains


def _joined(layer: FactorizedLayer, steps: list[Any], keep_weight: bool) -> nn.Module:
    """One module for the steps, with the settings and the hooks of ``layer``."""
    variant = variant_of(layer)
    if len(steps) == 1 and not variant.transposed and not variant.margins:
        plain: Any = steps[0]
    else:
        plain = nn.Sequential(*([_margins(layer)] if variant.margins else []), *steps)
        if keep_weight:
            plain.weight = _product(layer, steps)
            plain.__jit_ignored_attributes__ = ["weight"]
            # Not registered, so that the state_dict has the bias once.
            vars(plain)["bias"] = steps[-1].bias
    copy_attributes(layer, plain)
    for name, hooks in vars(layer).items():
        if name.startswith("_forward_") and isinstance(hooks, dict):
            getattr(plain, name).update(hooks)
    return plain.train(layer.training)


def _margins(conv: FactorizedLayer) -> nn.Module:
    margins: Any = variant_of(conv).margins
    if margins != "same":
        return _ZERO_PADDING[len(margins)](margins)
    # No layer of torch pads by the size of its input, but a traced graph needs only torch too.
    return torch.fx.symbolic_trace(lambda x: add_margins(conv, x))


def _product(layer: FactorizedLayer, steps: Sequence[nn.Module]) -> Deferred:
    """The dense weight of ``layer``, from the weights that its steps have at the time."""
    variant, groups = variant_of(layer), layer._layout.groups
    weights = [Call(getattr, step, "weight") for step in steps]
    if isinstance(steps[0], nn.Embedding):
        value = Call(torch.div, Call(torch.inner, *weights), variant.scale)
    else:
        stacks = [_stack(step, weight, groups) for step, weight in zip(steps, weights, strict=True)]
        value = stacks[0]
        for stack in stacks[1:]:  # at most one step has a kernel, and the others broadcast over it
            value = Call(torch.matmul, stack, value)
        value = Call(torch.reshape, Call(torch.movedim, value, 0, -1), layer._layout.weight_shape)
    if variant.transposed:
        value = Call(torch.t, value)
    return Deferred(layer._weight_shape, value, weights[0])


def _stack(step: Any, weight: Call, groups: int) -> Call:
    """A step's weight as matrices of shape ``(taps, groups, out, in)``."""
    rows, columns = step.weight.shape[:2]
    stack = Call(
        torch.movedim, Call(torch.reshape, weight, (groups, rows // groups, columns, -1)), -1, 0
    )
    depthwise = getattr(step, "groups", 1) != groups
    return Call(torch.diag_embed, Call(torch.squeeze, stack, -1)) if depthwise else stack
