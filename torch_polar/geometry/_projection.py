"""Puts a layer's weight on the manifold, in place."""

import torch
from torch import Tensor, nn

from ..linalg import at_least_single
from ._distance import beyond_rounding, distance, gram, tolerance
from ._parameter import nearest_point
from ._shards import is_dtensor, laid_out_like
from ._stiefel import Stiefel

EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)


@torch.no_grad()
def project(
    layer: nn.Module,
    weight: Tensor,
    values: Tensor,
    manifold: Stiefel,
    name: str,
    *,
    borrowed: bool = False,
) -> float:
    """Give ``weight`` the polar factor of its whole ``values``, in new storage if ``borrowed``.

    Returns:
        The distance that it was at, or 0 if that was only rounding.
    """
    if weight.is_meta:
        return 0.0
    measured = distance(values, manifold)
    if measured <= tolerance(weight.dtype):  # projecting would spoil an exact resume
        return 0.0
    moved = beyond_rounding(values, measured).item()
    point = nearest_point(values, manifold, name)
    if isinstance(layer, EMBEDDINGS) and layer.padding_idx is not None:
        _keep_zero(point[layer.padding_idx], values[layer.padding_idx])
    if borrowed and not is_dtensor(weight):
        weight.data = torch.empty_like(weight)
    weight.copy_(laid_out_like(point, weight))
    return moved


def _keep_zero(row: Tensor, original: Tensor) -> None:
    """Clear the rounding errors from a row that the exact polar factor leaves at zero."""
    if not original.any() and row.norm() < 100 * torch.finfo(at_least_single(row.dtype)).eps:
        row.zero_()


def has_full_rank(values: Tensor, manifold: Stiefel) -> bool:
    """Whether no singular value is as small as float32's rounding, so that U is unique."""
    if values.is_meta or not values.numel():
        return True
    squares = gram(values, manifold)
    diagonal = squares.diagonal(dim1=-2, dim2=-1)
    diagonal.sub_(diagonal.mean(-1, keepdim=True) * torch.finfo(torch.float32).eps ** 2)
    return not torch.linalg.cholesky_ex(squares).info.any()
