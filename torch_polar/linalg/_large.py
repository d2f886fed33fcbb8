"""Large matrices on the CPU, where LAPACK is quicker than the kernel's route for hard input."""

import torch
from torch import Tensor

from . import _portable
from ._precision import plain_arithmetic

# The cosine by which XᴴX turns a vector: 0.71 for a square Gaussian X, less for steeper spectra.
_GENTLE, _STEEP = 0.75, 0.55


@plain_arithmetic()
def polar_factor(x: Tensor) -> Tensor:
    """The kernel where its fast routes apply, and else an eigensolver or an SVD."""
    batch, wide = x.reshape(-1, *x.shape[-2:]), x.shape[-2] < x.shape[-1]
    tall = batch.mT if wide else batch
    rows, columns = tall.shape[1:]
    probe = _portable.irregular(columns, x).unsqueeze(1)
    image = (tall @ probe).mH @ tall
    cosines = ((image @ probe).abs() / image.norm(dim=-1, keepdim=True) / probe.norm()).flatten()
    if (cosines > _GENTLE).any():
        u = torch.ops.torch_polar._factor.default(batch, easy_only=True)
    else:
        u = batch.new_full(batch.shape, torch.nan)
    for index in u[:, 0, 0].isnan().nonzero().flatten().tolist():
        squarish = cosines[index] > _STEEP and 2 * rows <= 3 * columns
        found = _by_eigh(tall[index]) if squarish else None
        found = _portable.by_svd(tall[index]) if found is None else found
        u[index] = found.mT if wide else found
    return u.view(x.shape)


def _by_eigh(x: Tensor) -> Tensor | None:
    """For the eigenvectors V of XᴴX, XV = QB with Q nearly orthonormal and B nearly diagonal.

    Singular values above eps^(1/4) of the largest leave errors of √eps in both, which a correction
    of first order removes. The few below that take an SVD. None means that the matrix is too hard.
    """
    x, eps = _portable.normalized(x)[0], torch.finfo(x.dtype).eps
    gram, most = x.mH @ x, 3 * x.shape[1] // 4
    # By interlacing, this shows at a small part of the cost that few singular values are small.
    leading = gram[:most, :most].clone()
    leading.diagonal().sub_(eps**0.5 * gram.diagonal().real.mean())
    if torch.linalg.cholesky_ex(leading).info:
        return None
    try:
        values, v = torch.linalg.eigh(gram)
    except torch.linalg.LinAlgError:
        return None
    weak = int((values <= eps**0.5 * values[-1]).sum())
    if not v.sum().isfinite():
        return None
    w = x @ v
    sizes = (w * w.conj()).real[:, weak:].sum(0).sqrt()
    q = w[:, weak:] / sizes
    # F + Fᴴ = QᴴQ − I, shared out so that B becomes Hermitian.
    f = q.mH @ q
    f.diagonal().sub_(1)
    q = q.addmm(q, f.mul_(sizes[:, None] / (sizes[:, None] + sizes)), alpha=-1)
    if not weak:
        return q @ v.mH

    coupling = q.mH @ w[:, :weak]
    rest = _outside(q, w[:, :weak] - q @ coupling)
    left, small, right = torch.linalg.svd(rest, full_matrices=False)
    if not (q.mH @ left).norm() < 0.1:
        return None
    left = torch.ops.torch_polar._factor.default(_outside(q, left), easy_only=False)
    turn = coupling @ right.mH / (sizes[:, None] + small)
    return torch.cat([(left + q @ turn) @ right, q - left @ turn.mH], 1) @ v.mH


def _outside(q: Tensor, x: Tensor) -> Tensor:
    return x - q @ (q.mH @ x)
