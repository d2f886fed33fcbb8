"""The polar factor in plain PyTorch, for any device and any size."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def widened(x: Tensor) -> Tensor:
    """``x`` in double precision, which neither autocast nor TF32 lowers. MPS has none."""
    return x if x.device.type == "mps" else x.to(torch.promote_types(x.dtype, torch.float64))


def normalized(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each matrix scaled to entries of about one, and a mask of the finite ones.

    The others become zero, because LAPACK fails a whole batch for one NaN.
    """
    parts = torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x
    peak = parts.abs().amax((-2, -1), keepdim=True)
    finite = peak.isfinite()
    return torch.where(
        finite, x * peak.clamp_min(torch.finfo(x.dtype).tiny).reciprocal(), 0
    ), finite


def inner(a: Tensor, b: Tensor) -> Tensor:
    """AᴴB, summed in short runs so that rounding does not grow with the number of rows."""
    rows, run = a.shape[-2], max(128, a.shape[-1])
    if rows > run:
        a, b = (pad(x, (0, 0, 0, -rows % run)).unflatten(-2, (-1, run)) for x in (a, b))
        return (a.mH @ b).sum(-3)
    return a.mH @ b


def _reflect(x: Tensor) -> Tensor:
    """An irregular reflection of the columns and of the rows, which is its own inverse.

    Rounding adds up in LAPACK's long sums of equal terms, and this leaves no two terms equal.
    """
    for _ in range(2):
        normal = torch.arange(1, x.shape[-2] + 1, device=x.device).to(x.dtype).square().sin()
        normal = (normal / normal.abs().square().sum().sqrt()).unsqueeze(1)
        x = (x - 2 * normal * (normal * x).sum(-2, keepdim=True)).mT
    return x


def polar_factor(x: Tensor) -> Tensor:
    """U Vᴴ from an SVD of each non-empty matrix, polished by one Newton–Schulz step."""
    if x.shape[-2] < x.shape[-1]:
        return polar_factor(x.mT).mT.contiguous()
    with torch.autocast(x.device.type, enabled=False):
        scaled, finite = normalized(widened(x))
        mix = _reflect if scaled.dtype == x.dtype and x.shape[-2] > 128 else lambda y: y
        left, _, right = torch.linalg.svd(mix(scaled), full_matrices=False)
        u = mix(left @ right)
        u = 1.5 * u - 0.5 * u @ inner(u, u)
    return torch.where(finite, u, torch.nan).to(x.dtype).contiguous()


def sylvester(h: Tensor, c: Tensor) -> Tensor:
    """Solve HΩ + ΩH = C for Hermitian semidefinite H. Ω is zero where no solution exists."""
    finite = h.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(torch.where(finite, h, 0))
    sums = values.unsqueeze(-1) + values.unsqueeze(-2)
    inverse = torch.where(sums > 0, sums.reciprocal(), 0)
    omega = vectors @ ((vectors.mH @ c @ vectors) * inverse) @ vectors.mH
    return torch.where(finite, omega, torch.nan)
