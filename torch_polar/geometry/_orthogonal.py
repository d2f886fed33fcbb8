"""Constrains a weight of an existing layer."""

import dataclasses
from typing import Any, TypeVar

import torch
from torch import nn

from ..linalg._precision import at_least_single
from ._geoopt import geoopt
from ._parameter import StiefelParameter, nearest_point
from ._stiefel import Stiefel

_Module = TypeVar("_Module", bound=nn.Module)
_EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)


def orthogonal(module: _Module, name: str = "weight") -> _Module:
    """Turn a weight of ``module`` into a :class:`StiefelParameter`, in place.

    The weight becomes its polar factor. It stays the same object under the same name, so tied
    weights stay tied and the keys of ``state_dict()`` do not change. A convolution's kernel is one
    matrix of shape ``(weight.shape[0], -1)``; any other weight is a batch ``(*batch, n, r)``.
    Weights that ``load_state_dict`` brings in later are projected too, unless they are orthonormal.

    Args:
        module: The layer.
        name: The parameter's name, such as ``"weight_hh_l0"`` or ``"out_proj.weight"``.

    Returns:
        ``module``.

    Example:
        >>> weight = orthogonal(nn.Conv2d(3, 8, 3)).weight.flatten(1)
        >>> torch.allclose(weight @ weight.T, torch.eye(8), atol=1e-5)
        True
    """
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"module must be a torch.nn.Module, got {type(module).__name__}; "
            "for a tensor use StiefelParameter"
        )
    parameters = dict(module.named_parameters(remove_duplicate=False))
    if name not in parameters:
        raise ValueError(
            f"{type(module).__name__} has no parameter {name!r}; pass one of {list(parameters)}"
        )
    path, _, leaf = name.rpartition(".")
    layer = module.get_submodule(path)
    _check_layer(layer, parameters[name], name)
    is_kernel = isinstance(layer, nn.modules.conv._ConvNd) and leaf == "weight"
    constraint = _Constraint(leaf, parameters[name].dim() if is_kernel else 2)
    constraint(layer)
    if constraint not in layer._load_state_dict_post_hooks.values():
        layer.register_load_state_dict_post_hook(constraint)
    return module


def _check_layer(layer: nn.Module, weight: Any, name: str) -> None:
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{name} has no shape yet; run the lazy module once, then constrain it")
    if type(weight) not in (nn.Parameter, geoopt.ManifoldParameter, StiefelParameter):
        raise TypeError(
            f"{name} must be a plain Parameter, got a {type(weight).__name__}; "
            "sharded and quantised weights cannot be constrained"
        )
    if not isinstance(layer, _EMBEDDINGS):
        return
    if layer.max_norm is not None:
        raise ValueError("max_norm rescales rows, which breaks orthogonality; set it to None")
    if layer.padding_idx is not None and layer.num_embeddings <= layer.embedding_dim:
        raise ValueError(
            f"the rows of a {layer.num_embeddings}×{layer.embedding_dim} embedding are "
            "orthonormal, so none can be zero; set padding_idx to None"
        )


@dataclasses.dataclass(frozen=True)
class _Constraint:
    """Puts a layer's weight on the manifold: once at first, then as a hook after every load."""

    name: str
    ndim: int

    @torch.no_grad()
    def __call__(self, layer: nn.Module, incompatible_keys: object = None) -> None:
        weight: Any = getattr(layer, self.name, None)
        if not isinstance(weight, nn.Parameter):  # since pruned or parametrised by the user
            return
        manifold = Stiefel(ndim=self.ndim)
        if not _is_orthonormal(weight, manifold):
            point = nearest_point(weight, manifold, self.name)
            if isinstance(layer, _EMBEDDINGS) and layer.padding_idx is not None:
                _keep_zero(point[layer.padding_idx], weight[layer.padding_idx])
            if incompatible_keys is not None and type(weight) is nn.Parameter:
                weight.data = weight.clone()  # assign=True shares the caller's storage
            weight.copy_(point)
        # As torch's lazy parameters do. Loading with assign=True brings in a plain Parameter.
        weight.__class__ = StiefelParameter
        weight.__dict__["manifold"] = manifold


def _keep_zero(row: torch.Tensor, original: torch.Tensor) -> None:
    """Clear the rounding errors from a row that the exact polar factor leaves at zero."""
    if not original.any() and row.norm() < 100 * torch.finfo(at_least_single(row.dtype)).eps:
        row.zero_()


def _is_orthonormal(weight: torch.Tensor, manifold: Stiefel) -> bool:
    """Whether projecting would only change rounding, and so spoil an exact resume."""
    if weight.is_meta:
        return True
    if not (weight.is_floating_point() or weight.is_complex()):
        return False
    # Twice the polar factor's own bound leaves room for the rounding of this check.
    working = 100 * torch.finfo(at_least_single(weight.dtype)).eps
    tolerance = max(working, 2 * torch.finfo(weight.dtype).eps)
    return manifold.check_point_on_manifold(weight, atol=tolerance, rtol=0)
