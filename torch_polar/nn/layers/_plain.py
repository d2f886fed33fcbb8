"""Turning factorised layers into plain ``torch.nn`` ones."""

import dis
import inspect
import itertools
from types import CodeType

import torch
from torch import nn

from ._layer import FactorizedLayer
from ._surgery import check_model, copy_with, count

_ANY_CHILD = "*"
_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)


def to_plain(model: nn.Module) -> nn.Module:
    """Copy a model with ``torch.nn`` layers only, to deploy it without this package.

    Each factorised layer becomes a ``Sequential`` of two or three small dense layers, or one dense
    layer where that is no larger or where a parent's ``forward`` reads its ``weight``. Factors of
    kernel axes and of reshaped modes have no plain counterpart, and are multiplied out.

    Args:
        model: Any module, or one factorised layer. It is not changed.

    Example:
        >>> from torch_polar.nn import TuckerConv2d
        >>> [tuple(conv.weight.shape) for conv in to_plain(TuckerConv2d(32, 64, 3, (8, 4)))]
        [(4, 32, 1, 1), (8, 4, 3, 3), (64, 8, 1, 1)]
    """
    check_model(model)
    layers = [item for item in model.named_modules() if isinstance(item[1], FactorizedLayer)]
    read = {
        layer
        for name, layer in model.named_modules(remove_duplicate=False)
        if isinstance(layer, FactorizedLayer) and _is_read(model, name)
    }
    return copy_with(model, {name: _plain(layer, layer in read) for name, layer in layers})


@torch.no_grad()
def _plain(layer: FactorizedLayer, whole: bool) -> nn.Module:
    dense = layer.to_dense()
    chain = nn.Sequential(*layer._plain_chain()).train(layer.training)
    plain = dense if whole or count(dense.parameters()) <= count(chain.parameters()) else chain
    for name, hooks in vars(layer).items():
        if name.startswith("_forward_") and isinstance(hooks, dict):
            getattr(plain, name).update(hooks)
    return plain


def _is_read(model: nn.Module, name: str) -> bool:
    """Whether the code of an ancestor seems to read the layer's weight, bias or settings."""
    attributes = {"weight", "bias", *model.get_submodule(name)._settings}  # type: ignore[misc]
    path = name.split(".") if name else []
    owners = set(path[-1:]) | {_ANY_CHILD}
    for depth in reversed(range(len(path))):
        ancestor = model.get_submodule(".".join(path[:depth]))
        if owners & _owners_read(type(ancestor), attributes):
            return True
        if not isinstance(ancestor, _CONTAINERS):
            owners.discard(_ANY_CHILD)
    return False


def _owners_read(cls: type, attributes: set[str]) -> set[str]:
    """Each ``x`` in ``….x.attribute`` in ``forward`` and the methods that it names.

    An owner that is a local variable or an item of a list may be any child.
    """
    owners, seen = set(), set()
    names: list[str | CodeType] = ["forward"]
    while names:
        if (item := names.pop()) in seen:
            continue
        seen.add(item)
        if isinstance(item, str):
            for base in cls.__mro__[: cls.__mro__.index(nn.Module)]:
                method = vars(base).get(item)
                method = getattr(method, "fget", method)
                if inspect.isfunction(method):
                    names.append(inspect.unwrap(method).__code__)
            continue
        names += [*item.co_names, *(c for c in item.co_consts if isinstance(c, CodeType))]
        steps = (step for step in dis.get_instructions(item) if step.opname != "EXTENDED_ARG")
        for before, step in itertools.pairwise(steps):
            if step.opname == "LOAD_ATTR" and step.argval in attributes:
                if before.opname == "LOAD_ATTR":
                    owners.add(before.argval)
                elif "self" not in before.argrepr.split(", ")[-1:]:
                    owners.add(_ANY_CHILD)
    return owners
