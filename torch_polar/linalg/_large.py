"""Large matrices on the CPU, where LAPACK is quicker than the kernel's route for hard input."""

import torch
from torch import Tensor

from . import _portable
from ._precision import plain_arithmetic

# Where a row of the small factor has this many bytes, the kernel's stable route loses to LAPACK.
# On a tall matrix it holds out against the SVD up to twice as many.
_ROW_BYTES = 2048
# The cosine by which XᴴX turns a vector: 0.71 for a square Gaussian X, less for steeper spectra.
_GENTLE, _STEEP = 0.75, 0.4


def is_large(x: Tensor) -> bool:
    """A tall batch stays with the kernel for longer, since it shares the threads better."""
    columns, rows = sorted(x.shape[-2:])
    longer = rows >= 3 * columns and x.numel() > rows * columns
    return columns * x.element_size() >= _ROW_BYTES * (1 + longer)


@plain_arithmetic()
def polar_factor(x: Tensor) -> Tensor:
    """The kernel where its fast routes apply, and else an eigensolver or an SVD."""
    batch, wide = x.reshape(-1, *x.shape[-2:]), x.shape[-2] < x.shape[-1]
    tall = batch.mT if wide else batch
    rows, columns = tall.shape[1:]
    # Most tall matrices are easy, and of a square one a probe tells it sooner than a trial.
    cosines = None if rows >= 3 * columns else _cosines(tall)
    if cosines is None or max(cosines) > _GENTLE:
        u = _by_kernel(batch, easy_only=True)
    else:
        u = batch.new_full(batch.shape, torch.nan)
    for index in u[:, 0, 0].isnan().nonzero().flatten().tolist():
        cosine = cosines[index] if cosines else _cosines(tall[index, None])[0]
        # Rounding in the Gram matrix grows with the rows.
        suited = cosine > _STEEP and rows <= 8 * columns
        found = _by_eigh(tall[index]) if suited else None
        if found is None:
            holds_out = rows >= 3 * columns and columns * x.element_size() <= 2 * _ROW_BYTES
            found = _by_kernel(tall[index], False) if holds_out else _portable.by_svd(tall[index])
        u[index] = found.mT if wide else found
    return u.view(x.shape)


def _cosines(x: Tensor) -> list[float]:
    probes = _portable.irregular(4 * x.shape[2], x).view(-1, 4)
    image = (x @ probes).mH @ x
    along = (image * probes.mT).real.sum((1, 2))
    sizes = torch.stack([_norm(each) for each in image]) * _norm(probes)
    return (along / sizes).nan_to_num(0, 0, 0).tolist()


def _by_kernel(x: Tensor, easy_only: bool) -> Tensor:
    return torch.ops.torch_polar._factor.default(x, easy_only)


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(x.resolve_conj()) if x.is_complex() else x)


def _times(a: Tensor, b: Tensor) -> Tensor:
    """a @ b on the kernel, which unlike BLAS is as quick on one maker's processors as another's."""
    adjoint = a.is_conj()
    return torch.ops.torch_polar._mode_dot.default(
        b.contiguous(), a.mH if adjoint else a, 0, adjoint
    )


def _by_eigh(x: Tensor) -> Tensor | None:
    """For the eigenvectors V of XᴴX, XV = QB with Q nearly orthonormal and B nearly diagonal.

    Singular values above eps^(1/4) of the largest leave errors of √eps in both, which a correction
    of first order removes. Those below that take an SVD, unless they are only rounding errors.
    None means that the matrix is too hard.
    """
    x, eps = _portable.normalized(x)[0].contiguous(), torch.finfo(x.dtype).eps
    try:
        values, v = torch.linalg.eigh(_times(x.mH, x))
    except torch.linalg.LinAlgError:
        return None
    weak = int((values <= eps**0.5 * values[-1]).sum())
    if not v.sum().isfinite():
        return None
    w = _times(x, v)
    sizes = (w * w.conj()).real[:, weak:].sum(0).sqrt()
    q = w[:, weak:] / sizes
    # F + Fᴴ = QᴴQ − I, shared out so that B becomes Hermitian.
    f = _times(q.mH, q)
    f.diagonal().sub_(1)
    q -= _times(q, f.mul_(sizes[:, None] / (sizes[:, None] + sizes)))
    if not weak:
        return _times(q, v.mH)

    coupling = _times(q.mH, w[:, :weak])
    rest = w[:, :weak] - _times(q, coupling)
    if _norm(rest) <= 4 * eps * sizes.norm():  # so any basis outside Q will do
        noise = torch.empty(rest.shape, dtype=torch.float32, device=x.device)
        noise = noise.uniform_(-1, 1, generator=torch.Generator().manual_seed(0)).to(x.dtype)
        left, small = _by_kernel(_outside(q, noise), easy_only=False), torch.zeros_like(sizes[:1])
    else:
        left, small, right = torch.linalg.svd(_outside(q, rest), full_matrices=False)
        coupling, v[:, :weak] = _times(coupling, right.mH), _times(v[:, :weak], right.mH)
    overlap = _times(q.mH, left)
    if not (size := _norm(overlap)) < 0.1:
        return None
    left = left - _times(q, overlap)
    if size**2 > eps or small.any():
        left = _by_kernel(left, easy_only=False)
    turn = coupling / (sizes[:, None] + small)
    return _times(torch.cat([left + _times(q, turn), q - _times(left, turn.mH)], 1), v.mH)


def _outside(q: Tensor, x: Tensor) -> Tensor:
    return x - _times(q, _times(q.mH, x))
