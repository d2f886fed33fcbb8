"""Finding the layers of a model that can be replaced, and replacing them in a copy."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._compat import CONVOLUTIONS
from ...geometry import geoopt
from . import _conv
from ._embedding import TuckerEmbedding, unsupported_option
from ._layer import FactorizedLayer
from ._linear import OrthogonalRankLinear, TuckerLinear
from ._probe import is_plain_layer, standard_layer
from ._variants import DENSE

Item = TypeVar("Item")
_FACTORIZED: tuple[type[FactorizedLayer], ...] = (
    TuckerLinear,
    TuckerEmbedding,
    _conv.TuckerConv1d,
    _conv.TuckerConv2d,
    _conv.TuckerConv3d,
    OrthogonalRankLinear,
    _conv.OrthogonalRankConv1d,
    _conv.OrthogonalRankConv2d,
    _conv.OrthogonalRankConv3d,
)


def factorized_type(dense: nn.Module, kind: str = "tucker") -> type[FactorizedLayer] | None:
    """The class of the given kind that stands for a standard layer, if there is one."""
    for cls in _FACTORIZED:
        if isinstance(dense, cls._dense_type) and cls._layout_type.kind == kind:
            return cls
    return None


def check_model(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"parameter {name!r} has no shape yet; run the model once first")
        if parameter.is_meta:
            raise ValueError(f"parameter {name!r} is on the meta device; use a real device")


def memory_of(tensor: Tensor) -> object:
    """A key that is equal for tensors which start at the same address."""
    if tensor.is_sparse or tensor.is_meta or not tensor.numel():
        return id(tensor)
    return tensor.device, tensor.data_ptr()


def identity_of(tensor: Tensor) -> object:
    """A key that is equal for tensors which are the same numbers in the same memory."""
    lazy = tensor.is_conj(), tensor.is_neg()
    return memory_of(tensor), tensor.dtype, tensor.shape, tensor.stride(), lazy


def count(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() for tensor in tensors)


def tied_layers(model: nn.Module, names: Iterable[str]) -> list[list[str]]:
    """The groups of these layers that hold one weight. Replace all of a group, or none."""
    groups = defaultdict(list)
    for name in names:
        groups[memory_of(model.get_submodule(name).weight)].append(name)  # type: ignore[arg-type]
    return [group for group in groups.values() if len(group) > 1]


def tie(layers: Sequence[FactorizedLayer]) -> None:
    """Make layers of one layout use the core and the factors of the first."""
    first, *others = layers
    if any(layer._layout != first._layout or hasattr(layer, "padding_row") for layer in layers):
        raise ValueError("tied layers need one shape and rank, and no padding row of their own")
    for layer in others:
        layer.core = first.core
        for index, factor in enumerate(first.factors):
            layer.factors[index] = factor


def sharing_groups(keys: Mapping[Item, Iterable[object]]) -> list[list[Item]]:
    """The items, grouped so that any two with a key in common are together."""
    groups: list[tuple[set[object], list[Item]]] = []
    for item, own in keys.items():
        own = set(own)
        met = [group for group in groups if group[0] & own]
        groups = [group for group in groups if not group[0] & own]
        items = [other for _, others in met for other in others]
        groups.append((own.union(*(held for held, _ in met)), [*items, item]))
    return [items for _, items in groups]


def obstacles(model: nn.Module) -> dict[str, str | None]:
    """For each linear, embedding or convolutional layer, why it must stay as it is, or None."""
    kinds = (*DENSE, CONVOLUTIONS, nn.EmbeddingBag, nn.Bilinear, FactorizedLayer)
    holders: dict[object, list[tuple[str, str, Tensor]]] = defaultdict(list)
    reasons: dict[str, str | None] = {}
    free: dict[str, Any] = {}
    for name, module in model.named_modules():
        for key, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is not None:
                holders[memory_of(tensor)].append((name, key, tensor))
        standard = standard_layer(module)
        if standard is not None or isinstance(module, kinds):
            reasons[name] = _obstacle(module, standard)
            if reasons[name] is None:
                free[name] = standard

    def keeps_bias(name: str) -> bool:
        """Whether only parents, if any, hold the layer's bias too."""
        bias = getattr(free[name], "bias", None)
        return bias is None or all(
            tensor is bias and (not holder or f"{name}.".startswith(f"{holder}."))
            for holder, _, tensor in holders[memory_of(bias)]
        )

    for name, standard in free.items():
        sharing = holders[memory_of(standard.weight)]
        if not all(
            key == "weight"
            and holder in free
            and identity_of(free[holder].weight) == identity_of(standard.weight)
            and keeps_bias(holder)
            for holder, key, _ in sharing
        ) or (len(sharing) > 1 and standard.weight.dim() > 2):
            reasons[name] = "tied to another layer"
    return reasons


def _obstacle(layer: Any, standard: nn.Module | None) -> str | None:
    if isinstance(layer, FactorizedLayer):
        return "already factorised"
    if standard is None and not isinstance(layer, DENSE):
        return f"no factorised form of {type(layer).__name__}"
    if parametrize.is_parametrized(layer) or not isinstance(layer.weight, nn.Parameter):
        return "parametrized weight"
    if isinstance(layer.weight, geoopt.ManifoldParameter):
        return "weight constrained to a manifold"
    if standard is None:
        return "subclass or custom forward"
    if any(map(has_hooks, layer.modules())):
        return "has hooks"
    if type(layer.weight) is not nn.Parameter or layer.weight.is_sparse or not layer.weight.numel():
        return "not an ordinary weight"
    if layer.weight.itemsize < 2 or not (
        layer.weight.is_floating_point() or layer.weight.is_complex()
    ):
        return "quantised weight"
    # The probe has seen what a subclass does with its constants and children.
    unexplained = is_plain_layer(layer) and (layer._buffers or layer._modules)
    if unexplained or layer.state_dict().keys() - {"weight", "bias"}:
        return "holds more than a weight and a bias"
    option = unsupported_option(standard)
    return option and f"uses {option}"


def has_hooks(layer: nn.Module) -> bool:
    forward = layer._forward_hooks or layer._forward_pre_hooks
    return bool(forward or layer._backward_hooks or layer._backward_pre_hooks)


def copy_with(
    model: nn.Module,
    replacements: Mapping[str, nn.Module],
    *,
    stand_ins: Mapping[Tensor, Tensor] | None = None,
) -> nn.Module:
    """A deep copy in which every reference to a named module is to its replacement instead.

    ``stand_ins`` gives what to use in the place of some tensors, which are then not copied.
    """
    memo: dict[int, Any] = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        # Pruning and the old weight_norm cache a tensor that deepcopy refuses.
        if isinstance(value, Tensor) and not value.is_leaf
    }
    memo |= {id(model.get_submodule(name)): new for name, new in replacements.items()}
    for name, new in replacements.items():  # a parent may hold the bias too
        old, bias = (getattr(layer, "bias", None) for layer in (model.get_submodule(name), new))
        if isinstance(old, nn.Parameter) and isinstance(bias, nn.Parameter):
            memo.setdefault(id(old), bias)
    memo = {id(old): new for old, new in (stand_ins or {}).items()} | memo
    return copy.deepcopy(model, memo)
