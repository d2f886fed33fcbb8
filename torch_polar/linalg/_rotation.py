"""The nearest matrix of determinant 1, and its first derivative. Neither is differentiable."""

import torch
from torch import Tensor

from . import _derivative, _dispatch, _portable
from ._precision import doubled


def rotation(x: Tensor) -> Tensor:
    """The polar factor U, reflected along the weakest direction of UᵀX if its determinant is −1."""
    if 2 <= x.shape[-1] <= 4 and x.numel() and _dispatch.on_kernel(x):
        return torch.ops.torch_polar._rotation.default(x)
    u = _dispatch.factor(x)
    if not x.numel():
        return u
    with torch.autocast(x.device.type, enabled=False):
        wide = doubled(u).nan_to_num(0)
        h = wide.mT @ _portable.normalized(doubled(x))[0]
        weakest = _portable.eigh(h + h.mT)[1][..., :1]
        mirrored = (torch.linalg.det(wide) < 0)[..., None, None]
        return torch.where(mirrored, (wide - 2 * wide @ weakest @ weakest.mT).to(x.dtype), u)


def derivative(x: Tensor, u: Tensor, direction: Tensor) -> Tensor:
    """The polar factor's formula holds, though UᵀX may now have one negative eigenvalue."""
    if x.shape[-1] == 3 and x.numel() and _dispatch.on_kernel(x):  # its closed form allows that
        return _dispatch.derivative(x, u, direction)
    return _derivative.derivative(x, u, direction).contiguous()
