"""The rigid motion that best carries one set of points onto another (Kabsch and Umeyama)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import _dispatch
from ._polar import polar_factor
from ._precision import at_least_single, doubled
from ._registry import is_traced, is_watched, refuse_traced_transform


class Alignment(NamedTuple):
    """What :func:`align` finds: the map ``scale * source @ rotation.mT + translation``.

    Attributes:
        rotation: Shape ``(*batch, d, d)``.
        translation: Shape ``(*batch, d)``.
        scale: Shape ``batch``. It is 1 unless a scale was asked for.
    """

    rotation: Tensor
    translation: Tensor
    scale: Tensor

    def apply(self, points: Tensor) -> Tensor:
        """Move points by this map.

        Args:
            points: Shape ``(*batch, count, d)``, which is also that of the result.
        """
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
    """The rigid motion that best carries one set of points onto another: Kabsch's algorithm.

    It minimises Σ wᵢ ‖c R sᵢ + t − yᵢ‖² over rotations R and translations t. With ``scale`` it also
    fits c, which is Umeyama's method, or Procrustes analysis. It is differentiable wherever R is
    unique. Where it is not, as for collinear points in three dimensions, R is one of the best
    rotations and the gradient is finite.

    Args:
        source: Real points of shape ``(*batch, count, d)``.
        target: Their partners, in the same order. The batches broadcast.
        weights: Finite numbers ≥ 0 of shape ``(*batch, count)``. A pair of weight 0 may hold NaN.
            A set whose weights are all 0, as padding in a batch, gets the identity map.
        scale: Also fit c.
        reflection: Allow an R of determinant −1.

    Returns:
        An :class:`Alignment` of ``rotation``, ``translation`` and ``scale``, for each set.

    Example:
        >>> import torch, torch_polar as tp
        >>> source = torch.randn(10, 3)
        >>> target = 2 * source.roll(1, -1) + 5
        >>> found = tp.align(source, target, scale=True)
        >>> torch.allclose(found.apply(source), target, atol=1e-4), round(float(found.scale), 3)
        (True, 2.0)
    """
    refuse_traced_transform()
    batch = _checked_batch(source, target, weights)
    given = torch.promote_types(source.dtype, target.dtype)
    dtype = at_least_single(given)
    if weights is not None and weights.dtype == torch.float64:
        dtype = weights.dtype  # or small weights might round to zero
    source, target = source.to(dtype), target.to(dtype)
    weights = None if weights is None else weights.to(dtype)
    watched = is_watched(source, target) or (weights is not None and is_watched(weights))
    compiled = not watched and 2 <= source.shape[-1] <= 4 and 0 not in batch
    if compiled and _dispatch.on_kernel(source):
        found = _by_kernel(source, target, weights, batch, scale, reflection)
    else:
        with torch.autocast(source.device.type, enabled=False):
            found = _by_formula(source, target, weights, scale, reflection)
    return Alignment(*(x.to(given) for x in found))


def _by_formula(
    source: Tensor, target: Tensor, weights: Tensor | None, scale: bool, reflection: bool
) -> Alignment:
    """R is the polar factor of the covariance, which for a thin set needs double precision."""
    source, target = doubled(source), doubled(target)
    shares = _shares(source.new_ones(source.shape[-2]) if weights is None else doubled(weights))
    (source_centre, source, source_unit), (target_centre, target, target_unit) = (
        _centred(points, shares) for points in (source, target)
    )
    covariance = target.mT @ (shares * source)
    # Under a jvp, torch.export would store torch.eye and ones_like as constants with no values.
    identity = source.new_ones(source.shape[-1]).diag()
    undetermined = (covariance == 0).all(-1, keepdim=True).all(-2, keepdim=True)
    rotation = polar_factor(torch.where(undetermined, identity, covariance), special=not reflection)
    size = rotation.new_ones(undetermined.shape)
    if scale:
        variance = (shares * source.square()).sum((-2, -1), keepdim=True)
        overlap = (rotation * covariance).sum((-2, -1), keepdim=True).clamp_min(0)
        best = overlap / variance.masked_fill(variance == 0, 1) * (target_unit / source_unit)
        size = torch.where(variance == 0, size, best)  # every scale fits points that coincide
    translation = target_centre - size * (source_centre @ rotation.mT)
    return Alignment(rotation, translation.squeeze(-2), size[..., 0, 0])


def _shares(weights: Tensor) -> Tensor:
    """A column that sums to 1, or is 0. Traced code cannot refuse bad weights, so they give NaN."""
    weights = torch.where(weights < 0, torch.nan, weights).unsqueeze(-1)
    heaviest = weights.detach().amax(-2, keepdim=True)
    weights = weights / heaviest.masked_fill(heaviest == 0, 1)
    return weights / weights.sum(-2, keepdim=True).masked_fill(heaviest == 0, 1)


def _centred(points: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centre, the points about it in a unit that keeps their squares in range, and the unit."""
    counted = torch.where(shares == 0, 0, points.detach())
    peak = counted.abs().amax((-2, -1), keepdim=True)
    unit = peak.clamp_min(torch.finfo(points.dtype).tiny).log2().floor().exp2()
    unit = unit.masked_fill(peak == 0, 1)
    # Measured from one of their own, points that coincide give exact zeros.
    heaviest = shares == shares.amax(-2, keepdim=True)
    origin = torch.where(heaviest, counted, -torch.inf).amax(-2, keepdim=True) / unit
    points = points / unit - origin
    points = torch.where((shares == 0) & ~points.isfinite(), 0, points)
    offset = (shares * points).sum(-2, keepdim=True)
    return (origin + offset) * unit, points - offset, unit


def _by_kernel(
    source: Tensor,
    target: Tensor,
    weights: Tensor | None,
    batch: tuple[int, ...],
    scale: bool,
    reflection: bool,
) -> Alignment:
    def one_or_all(x: Tensor, axes: int) -> Tensor:
        own = x.shape[:-axes]
        whole = own == batch or math.prod(own) == 1
        return (x if whole else x.expand(*batch, *x.shape[-axes:])).contiguous()

    weights = None if weights is None else one_or_all(weights, 1)
    found = torch.ops.torch_polar._align.default(
        one_or_all(source, 2), one_or_all(target, 2), weights, math.prod(batch), scale, reflection
    )
    return Alignment(*(x.view(batch + x.shape[1:]) for x in found))


def _checked_batch(source: Tensor, target: Tensor, weights: Tensor | None) -> tuple[int, ...]:
    """The shape to which the batches broadcast."""
    given = {"source": source, "target": target} | ({} if weights is None else {"weights": weights})
    for name, x in given.items():
        if not isinstance(x, Tensor):
            raise TypeError(
                f"{name} must be a real torch.Tensor, got {type(x).__name__}; "
                f"use torch.as_tensor({name})"
            )
        if x.is_complex() or not (x.is_floating_point() or name == "weights"):
            raise TypeError(f"{name} must be real and floating-point, got {x.dtype}")
        if x.device != source.device:
            raise ValueError(
                f"{name} must be on the device of source, {source.device}: got {x.device}"
            )
    if source.dim() < 2 or source.shape[-2:] != target.shape[-2:] or 0 in source.shape[-2:]:
        raise ValueError(
            "source and target must hold as many points, with shapes (*batch, count, d), got "
            f"{tuple(source.shape)} and {tuple(target.shape)}"
        )
    batches = [source.shape[:-2], target.shape[:-2]]
    if weights is not None:
        _check_weights(weights, source.shape[-2])
        batches.append(weights.shape[:-1])
    if all(batch == batches[0] for batch in batches):
        return tuple(batches[0])
    try:
        return tuple(torch.broadcast_shapes(*batches))
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in given.items())
        raise ValueError(f"the batch axes must broadcast, got {shapes}") from None


def _check_weights(weights: Tensor, count: int) -> None:
    if weights.shape[-1:] != (count,):
        raise ValueError(f"weights must have shape (*batch, {count}), got {tuple(weights.shape)}")
    if is_traced(weights) or weights.numel() == 0:
        return
    least, most = torch.stack(weights.detach().aminmax()).tolist()
    if not 0 <= least <= most < math.inf:
        raise ValueError(f"weights must be finite and ≥ 0, got {most if least >= 0 else least}")
    if most == 0:
        raise ValueError("weights must include a positive one, but all are 0")
