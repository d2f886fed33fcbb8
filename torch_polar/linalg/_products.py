"""The polar factor of large matrices from matrix products, which suit a GPU better than an SVD.

All of it is in double precision, which TF32 and autocast leave alone.
"""

import math

import torch
from torch import Tensor

from . import _portable
from ._precision import doubled

# Two rounds of Cholesky-QR are stable while eps times the square of this is well below one.
_LARGEST_CONDITION = 1e6


def polar_factor(x: Tensor) -> Tensor:
    """The polar factor of each non-empty matrix. Ill-conditioned ones take the portable path."""
    if x.shape[-2] < x.shape[-1]:
        return polar_factor(x.mT).mT.contiguous()
    batch = x.reshape(-1, *x.shape[-2:])
    scaled, _ = _portable.normalized(doubled(batch))
    gram = _portable.inner(scaled, scaled)
    identity = torch.eye(x.shape[-1], dtype=gram.dtype, device=x.device)
    mean = gram.diagonal(dim1=1, dim2=2).real.mean(1).view(-1, 1, 1)
    spread = _norm_bound(gram / mean - identity).max().item()
    if spread <= 0.5:  # nearly orthonormal, as in an optimizer's step
        low = math.sqrt((1 - spread) / (1 + spread))
        u = _newton_schulz(scaled * (mean * (1 + spread)).rsqrt(), low)
    else:
        r, failed = torch.linalg.cholesky_ex(gram, upper=True)
        inverse = torch.linalg.solve_triangular(r, identity, upper=True)
        high = _norm_bound(gram).sqrt()
        condition = (high * _norm_bound(inverse @ inverse.mH).sqrt()).view(-1)
        safe = (failed == 0) & (condition <= _LARGEST_CONDITION)
        u = torch.empty_like(scaled)
        if safe.any():
            u[safe] = _by_qr(scaled[safe], r[safe], high[safe], condition[safe].max().item())
        if not safe.all():
            u[~safe] = _portable.polar_factor(batch[~safe]).to(u.dtype)
    u = 1.5 * u - 0.5 * u @ _portable.inner(u, u)
    return u.to(x.dtype).reshape(x.shape).contiguous()


def _norm_bound(hermitian: Tensor) -> Tensor:
    """An upper bound on each spectral norm, of shape ``(batch, 1, 1)``."""
    frobenius = torch.linalg.matrix_norm(hermitian, keepdim=True)
    return frobenius.minimum(torch.linalg.matrix_norm(hermitian, 1, keepdim=True))


def _by_qr(x: Tensor, r: Tensor, high: Tensor, condition: float) -> Tensor:
    """Q·polar(R) for X = QR, given the Cholesky factor of XᴴX and a bound ``high`` on ‖X‖."""
    q = torch.linalg.solve_triangular(r, x, upper=True, left=False)
    correction = torch.linalg.cholesky_ex(_portable.inner(q, q), upper=True).L
    z = _newton_schulz(correction @ r / high, 1 / condition)
    return q @ torch.linalg.solve_triangular(correction, z, upper=True)


def _newton_schulz(x: Tensor, low: float) -> Tensor:
    """Take singular values from [low, 1] to within one more step of 1. The bound sets the count."""
    while low < 1 - 1e-9:
        # A stretch near √3 would be faster, but would crush the largest singular value.
        stretch = min(math.sqrt(3 / (1 + low + low * low)), 1.55)
        x = torch.baddbmm(x, x, x.mH @ x, beta=1.5 * stretch, alpha=-0.5 * stretch**3)
        low *= stretch * (3 - (stretch * low) ** 2) / 2
    return x
