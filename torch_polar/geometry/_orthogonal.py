"""Constrains a weight of an existing layer, and frees it again."""

from typing import Any, TypeVar

from torch import nn

from .._compat import CONVOLUTIONS, is_fsdp1
from ._constraint import Constraint, constraint_of, restore
from ._distance import warn
from ._geoopt import geoopt
from ._monitor import check_in_backward, stop_checking_in_backward
from ._parameter import StiefelParameter, check_values, manifold_of, set_manifold
from ._projection import EMBEDDINGS, has_full_rank, project
from ._registry import constraints_on
from ._shards import FSDP1_ADVICE, is_dtensor, whole
from ._stiefel import Stiefel, matrix_shape

_Module = TypeVar("_Module", bound=nn.Module)
_Constraint = Constraint  # the name in pickles of the first release


def orthogonal(module: _Module, name: str = "weight", *, blocks: int = 1) -> _Module:
    """Constrain a weight of ``module`` to be orthonormal, in place.

    The weight's values are replaced by the nearest orthonormal matrix, its polar factor. A tall
    matrix gets orthonormal columns, and a wide one orthonormal rows. Train it with
    `StiefelPolarOptimizer`, which is what keeps it so.

    A convolution's kernel counts as one matrix with a row for each filter. Any other weight
    counts as a batch of matrices, of shape ``(*batch, n, r)``.

    The weight becomes a `StiefelParameter`, but stays the same object under the same name. So tied
    weights stay tied, and the keys of ``state_dict()`` do not change. The constraint passes to any
    parameter that later replaces this one. If ``load_state_dict`` brings values that are not
    orthonormal, they are made so, with a warning. See docs/optimizer.md.

    Args:
        module: The layer.
        name: The parameter's name, such as ``"weight_hh_l0"`` or ``"out_proj.weight"``.
        blocks: Split the rows into this many equal blocks, each orthonormal on its own: 4 for the
            gates of an LSTM, or the number of attention heads or of a convolution's groups.

    Returns:
        The same module.

    Example:
        >>> import torch, torch_polar as tp
        >>> weight = tp.orthogonal(torch.nn.Conv2d(3, 8, 3)).weight.flatten(1)
        >>> torch.allclose(weight @ weight.T, torch.eye(8), atol=1e-5)
        True
    """
    layer, leaf, weight = _find(module, name)
    _check_layer(layer, weight, name)
    is_kernel = isinstance(layer, CONVOLUTIONS) and leaf == "weight"
    manifold = Stiefel(ndim=weight.dim() if is_kernel else 2, blocks=blocks)
    _check_shape(layer, weight, manifold, name)
    values = whole(weight)
    is_unique = has_full_rank(values, manifold)  # of the values before they are projected
    distance = project(layer, weight, values, manifold, name)
    set_manifold(weight, manifold)
    constraint = constraint_of(layer, leaf) or Constraint(leaf, manifold).bind(layer)
    constraint.projects = True
    constraint.mark(weight)
    check_in_backward(weight, constraint)
    for each in constraints_on(weight):
        each.manifold, each.warned = manifold, False
    if distance and not is_unique:
        warn(
            [(f"{name!r} of {type(module).__name__}", weight, distance)],
            "is zero or rank deficient",
            "It was filled out with arbitrary directions, which changes the layer's output. "
            "Initialise it at random first, or leave it unconstrained if it must start at zero, "
            "as LoRA's B does.",
        )
    return module


def remove_orthogonal(module: _Module, name: str = "weight") -> _Module:
    """Make a constrained weight an ordinary parameter again, in place.

    It keeps its values and stays the same object, so layers that share it are freed too, and an
    optimizer that holds it goes on with AdamW's step.

    Args:
        module: The layer.
        name: The parameter's name, as for :func:`orthogonal`.

    Returns:
        The same module.

    Example:
        >>> import torch, torch_polar as tp
        >>> type(tp.remove_orthogonal(tp.orthogonal(torch.nn.Linear(3, 8))).weight).__name__
        'Parameter'
    """
    restore()
    _, _, weight = _find(module, name)
    if manifold_of(weight) is None:
        constrained = [key for key, value in module.named_parameters() if manifold_of(value)]
        raise ValueError(
            f"{name!r} of {type(module).__name__} is not constrained; "
            + (f"pass one of {constrained}" if constrained else "nor is any other of its weights")
        )
    for constraint in constraints_on(weight):
        constraint.remove()
    stop_checking_in_backward(weight)
    del weight.manifold
    if isinstance(weight, StiefelParameter):
        weight.__class__ = nn.Parameter  # type: ignore[assignment]
    return module


def _find(module: nn.Module, name: str) -> tuple[nn.Module, str, Any]:
    """The layer that owns a parameter, the parameter's name there, and the parameter."""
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
    return module.get_submodule(path), leaf, parameters[name]


def _check_layer(layer: nn.Module, weight: Any, name: str) -> None:
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{name} has no shape yet; run the lazy module once, then constrain it")
    if is_fsdp1(weight):
        raise ValueError(f"{name} {FSDP1_ADVICE}")
    plain = type(weight) in (nn.Parameter, geoopt.ManifoldParameter)
    if not (plain or isinstance(weight, StiefelParameter) or is_dtensor(weight)):
        raise TypeError(
            f"{name} must be a plain Parameter or a DTensor, got a {type(weight).__name__}; "
            "quantised weights cannot be constrained"
        )
    if isinstance(layer, EMBEDDINGS) and layer.max_norm is not None:
        raise ValueError("max_norm rescales rows, which breaks orthogonality; set it to None")


def _check_shape(layer: nn.Module, weight: Any, manifold: Stiefel, name: str) -> None:
    check_values(weight, manifold, name)
    rows, columns = matrix_shape(weight.shape, manifold.ndim, manifold.blocks)
    if isinstance(layer, EMBEDDINGS) and layer.padding_idx is not None and rows <= columns:
        raise ValueError(
            f"the rows of a {rows}×{columns} embedding are orthonormal, so none can be zero; "
            "set padding_idx to None"
        )
