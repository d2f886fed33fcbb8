"""Rank-one, orthogonal CP and joint diagonalization: one objective, three front ends."""

from collections.abc import Sequence
from typing import Any

import torch
from typing_extensions import Unpack

from ..linalg import plain_arithmetic
from ._checks import check_choice
from ._request import Request
from .engine import Shared
from .fitters import fit_diagonal
from .results import CPFit


def rank_one(tensor: Any, *, symmetric: bool = False, **options: Any) -> CPFit:
    """The best approximation w · u₁ ⊗ ⋯ ⊗ u_d with unit vectors (HOPM, or S-HOPM).

    This is :func:`orthogonal_cp` at rank 1, with its keywords. The problem has local maxima, so
    use ``starts``.

    Example:
        >>> v = torch.tensor([0.6, 0.8])
        >>> x = -3 * torch.einsum("i,j,k,l->ijkl", v, v, v, v)
        >>> round(rank_one(x, symmetric=True).weights.item(), 4)
        -3.0
    """
    return orthogonal_cp(tensor, 1, symmetric=symmetric, **options)


@plain_arithmetic()
def orthogonal_cp(
    tensor: Any,
    rank: int | None = None,
    *,
    max_error: float | None = None,
    symmetric: bool = False,
    tied: Sequence[Any] = (),
    batch_dims: int = 0,
    memory: int | None = None,
    group: Any = None,
    shard_mode: int = 0,
    **shared: Unpack[Shared],
) -> CPFit:
    """The best sum of rank-one terms whose factors are orthonormal (LROAT, or S-LROAT).

    Weights come by falling magnitude, and are positive unless the tensor is real and symmetric
    of even order.

    Args:
        tensor: A tensor or NumPy array of order 2 or more, real or complex.
        rank: The number of terms; at most the smallest size.
        max_error: In place of ``rank``: take the fewest terms with at most this relative error.
            Orthogonal terms cannot fit every tensor, so a target that is missed warns.
        symmetric: Use one factor for all modes. The tensor must be symmetric.
        tied: As for :func:`tucker`, like ``batch_dims``, ``memory``, ``group`` and ``shard_mode``.
        **shared: See :func:`maximize`. Up to 4096 entries, 16 starts are the default.

    Example:
        >>> x = torch.zeros(3, 3, 3, dtype=torch.float64)
        >>> x[0, 0, 0], x[1, 1, 1] = 2, 5
        >>> orthogonal_cp(x, 2).weights.round(decimals=9).tolist()
        [5.0, 2.0]
    """
    layout = {"tied": bool(symmetric) or tied, "batch_dims": batch_dims, "shard_mode": shard_mode}
    request = Request.of(tensor, shared, group, memory=memory, **layout)  # type: ignore[arg-type]
    return fit_diagonal(request, rank, max_error, "symmetric" if symmetric else "general")


@plain_arithmetic()
def joint_diagonalize(
    tensors: Any,
    rank: int | None = None,
    *,
    max_error: float | None = None,
    weights: Any = None,
    conjugate: bool = True,
    structure: str = "general",
    memory: int | None = None,
    group: Any = None,
    **shared: Unpack[Shared],
) -> CPFit:
    """Make a set of tensors as diagonal as one set of orthonormal factors can.

    Maximises Σ_ℓ α_ℓ ‖diag W_ℓ‖², where W_ℓ depends on ``structure``:

    - ``"general"``: A_ℓ ×₁ U₁† ⋯ ×_d U_d†. For matrices that is ``U1.mH @ A @ U2.conj()``.
    - ``"symmetric"``: the same with one U. For matrices, ``U.mH @ A @ U.conj()``.
    - ``"hermitian"``: ``U.mH @ A @ U``, for matrices only. U is ``factors[0]``.
    - ``"normal"``: the same for matrices that need only commute with their conjugate transposes,
      such as unitary ones. The fit is complex.

    Row ℓ of the fit's ``weights`` is diag W_ℓ. Its ``relative_error`` is weighted by α.

    Args:
        tensors: A list of tensors of one shape, or their stack.
        rank: The number of columns; by default the smallest size.
        max_error: As for :func:`orthogonal_cp`, like ``memory``.
        weights: The paper's α, one number ≥ 0 for each tensor.
        conjugate: Whether † is the conjugate transpose. If not, conjugate each U above.
        structure: What every tensor is promised to be. It is checked.
        group: A ``torch.distributed`` group. Each process passes its own tensors and weights,
            and gets their diagonals.
        **shared: See :func:`maximize`. Up to 4096 entries in all, 16 starts are the default.

    Example:
        >>> q = torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex128)).Q
        >>> matrices = [q * torch.randn(4) @ q.mH for _ in range(3)]
        >>> joint_diagonalize(matrices, structure="hermitian").relative_error < 1e-9
        True
    """
    tied = structure != "general" or ()
    request = Request.of(
        tensors,
        shared,
        group,
        joint=True,
        tied=tied,
        conjugate=conjugate,
        weights=weights,
        memory=memory,
    )
    with request.communicator.propagate_errors():
        check_choice("structure", structure, ("general", "symmetric", "hermitian", "normal"))
        if structure in ("hermitian", "normal") and len(request.modes) != 2:
            raise ValueError(
                f"structure={structure!r} takes matrices, got shape {request.source.shape[1:]}; "
                "for higher orders use 'symmetric'"
            )
    if structure == "normal":
        request.source.dtype = torch.promote_types(request.source.dtype, torch.complex64)
    return fit_diagonal(request, rank, max_error, structure)
