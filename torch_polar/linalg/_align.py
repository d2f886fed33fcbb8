"""The rigid motion that best carries one set of points onto another (Kabsch and Umeyama)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._ops import is_traced
from ._polar import polar_factor
from ._precision import at_least_single


class Alignment(NamedTuple):
    """The map ``scale * source @ rotation.mT + translation``, for each set of a batch.

    Attributes:
        rotation: Shape ``(*batch, d, d)``.
        translation: Shape ``(*batch, d)``.
        scale: Shape ``batch``. It is 1 unless a scale was asked for.
    """

    rotation: Tensor
    translation: Tensor
    scale: Tensor

    def apply(self, points: Tensor) -> Tensor:
        """Move points of shape ``(*batch, count, d)``."""
        turned = self.scale[..., None, None] * (points @ self.rotation.mT)
        return turned + self.translation.unsqueeze(-2)


def align(
    source: Tensor,
    target: Tensor,
    *,
    weights: Tensor | None = None,
    scale: bool = False,
    reflection: bool = False,
) -> Alignment:
    """Minimise Σ wᵢ ‖c R sᵢ + t − yᵢ‖² over rotations R, translations t and, if asked, scales c.

    It is differentiable wherever R is unique. Where it is not, as for collinear points in three
    dimensions, R is one of the best rotations and the gradient is finite.

    Args:
        source: Real points of shape ``(*batch, count, d)``.
        target: Their partners, in the same order. The batches broadcast.
        weights: Numbers ≥ 0 of shape ``(*batch, count)``. A pair of weight 0 may hold NaN.
        scale: Also fit c.
        reflection: Allow an R of determinant −1.

    Example:
        >>> source = torch.randn(10, 3)
        >>> target = 2 * source.roll(1, -1) + 5
        >>> found = align(source, target, scale=True)
        >>> torch.allclose(found.apply(source), target, atol=1e-4), round(float(found.scale), 3)
        (True, 2.0)
    """
    _check(source, target, weights)
    given = torch.promote_types(source.dtype, target.dtype)
    source, target = (x.to(at_least_single(given)) for x in (source, target))
    weights = source.new_ones(source.shape[-2]) if weights is None else weights.to(source.dtype)
    shares = (weights / weights.sum(-1, keepdim=True)).unsqueeze(-1)
    with torch.autocast(source.device.type, enabled=False):
        centres, centred = [], []
        for points in (source, target):
            points = torch.where((shares == 0) & ~points.isfinite(), 0, points)
            centres.append((shares * points).sum(-2, keepdim=True))
            centred.append(points - centres[-1])
        covariance = centred[1].mT @ (shares * centred[0])
        rotation = polar_factor(covariance, special=not reflection)
        size = torch.ones_like(rotation[..., 0, 0])
        if scale:
            variance = (shares * centred[0].square()).sum((-2, -1))
            overlap = (rotation * covariance).sum((-2, -1)).clamp_min(0)
            # Every scale fits points that coincide.
            size = torch.where(
                variance == 0, size, overlap / variance.masked_fill(variance == 0, 1)
            )
        translation = centres[1] - size[..., None, None] * (centres[0] @ rotation.mT)
    return Alignment(*(x.to(given) for x in (rotation, translation.squeeze(-2), size)))


def _check(source: Tensor, target: Tensor, weights: Tensor | None) -> None:
    for name, points in (("source", source), ("target", target)):
        if not isinstance(points, Tensor) or not points.is_floating_point():
            found = getattr(points, "dtype", type(points).__name__)
            raise TypeError(f"{name} must be a real floating-point torch.Tensor, got {found}")
    if source.dim() < 2 or source.shape[-2:] != target.shape[-2:] or 0 in source.shape[-2:]:
        raise ValueError(
            "source and target must hold as many points, with shapes (*batch, count, d), got "
            f"{tuple(source.shape)} and {tuple(target.shape)}"
        )
    if weights is None:
        return
    if (
        not isinstance(weights, Tensor)
        or weights.is_complex()
        or weights.shape[-1:] != source.shape[-2:-1]
    ):
        raise ValueError(f"weights must be a real tensor of shape (*batch, {source.shape[-2]})")
    if not is_traced(weights) and ((weights < 0).any() or (weights.sum(-1) == 0).any()):
        raise ValueError("weights must be ≥ 0, with a positive one in every set of points")
