"""Finding the layers of a model that can be replaced, and replacing them in a copy."""

import copy
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear
from torch.nn.utils import parametrize

from ...geometry._geoopt import geoopt
from . import _conv
from ._embedding import TuckerEmbedding, unsupported_option
from ._layer import FactorizedLayer
from ._linear import OrthogonalRankLinear, TuckerLinear

DENSE = (nn.Linear, nn.Embedding, nn.Conv1d, nn.Conv2d, nn.Conv3d)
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
    """The class of the given kind that stands for ``dense``, if there is one."""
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
    if tensor.is_sparse or not tensor.numel():
        return id(tensor)
    return tensor.device, tensor.data_ptr()


def count(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() for tensor in tensors)


def obstacles(model: nn.Module) -> dict[str, str | None]:
    """For each linear, embedding or convolutional layer, why it must stay as it is, or None."""
    owners = Counter(
        memory_of(tensor)
        for module in model.modules()
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False))
    )
    kinds = (*DENSE, nn.modules.conv._ConvNd, nn.EmbeddingBag, nn.Bilinear, FactorizedLayer)
    return {
        name: _obstacle(module, owners)
        for name, module in model.named_modules()
        if isinstance(module, kinds)
    }


def _obstacle(layer: Any, owners: Counter[object]) -> str | None:
    if isinstance(layer, FactorizedLayer):
        return "already factorised"
    if not isinstance(layer, DENSE):
        return f"no factorised form of {type(layer).__name__}"
    if parametrize.is_parametrized(layer) or not isinstance(layer.weight, nn.Parameter):
        return "parametrized weight"
    if isinstance(layer.weight, geoopt.ManifoldParameter):
        return "weight constrained to a manifold"
    # MultiheadAttention's output layer is a subclass in name only.
    if type(layer) not in (*DENSE, NonDynamicallyQuantizableLinear) or "forward" in vars(layer):
        return "subclass or custom forward"
    if has_hooks(layer):
        return "has hooks"
    if type(layer.weight) is not nn.Parameter or layer.weight.is_sparse or not layer.weight.numel():
        return "not an ordinary weight"
    if layer.weight.itemsize < 2 or not (
        layer.weight.is_floating_point() or layer.weight.is_complex()
    ):
        return "quantised weight"
    if layer.state_dict().keys() - {"weight", "bias"} or layer._buffers or layer._modules:
        return "holds more than a weight and a bias"
    if any(owners[memory_of(parameter)] > 1 for parameter in layer.parameters()):
        return "tied to another layer"
    option = unsupported_option(layer)
    return option and f"uses {option}"


def has_hooks(layer: nn.Module) -> bool:
    forward = layer._forward_hooks or layer._forward_pre_hooks
    return bool(forward or layer._backward_hooks or layer._backward_pre_hooks)


def copy_with(model: nn.Module, replacements: Mapping[str, nn.Module]) -> nn.Module:
    """A deep copy in which every reference to a named module is to its replacement instead."""
    memo: dict[int, Any] = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        # Pruning and the old weight_norm cache a tensor that deepcopy refuses.
        if isinstance(value, Tensor) and not value.is_leaf
    }
    memo |= {id(model.get_submodule(name)): new for name, new in replacements.items()}
    return copy.deepcopy(model, memo)
