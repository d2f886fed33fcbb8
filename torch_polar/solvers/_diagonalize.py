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
    """The best rank-one approximation of a tensor: a weight times one unit vector for each mode.

    This is the higher-order power method (HOPM), with safeguards so that it always converges. The
    weight's magnitude at the global optimum is the tensor's spectral norm. One start may find only
    a local optimum, so give several ``starts`` unless one term dominates. For a tensor of up to
    4096 entries, 16 are the default.

    Args:
        tensor: A tensor or NumPy array with two or more modes, real or complex, dense or sparse.
        symmetric: Use one vector for all modes. The tensor must be symmetric.
        **options: The keywords of :func:`orthogonal_cp`, other than ``rank`` and ``max_error``.

    Returns:
        A :class:`CPFit` with ``weights`` of shape ``(1,)`` and a factor of shape ``(nᵢ, 1)`` for
        each mode.

    Example:
        >>> import torch, torch_polar as tp
        >>> v = torch.tensor([0.6, 0.8])
        >>> x = -3 * torch.einsum("i,j,k,l->ijkl", v, v, v, v)
        >>> round(tp.rank_one(x, symmetric=True).weights.item(), 4)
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
    """A CP (CANDECOMP/PARAFAC) decomposition whose factors all have orthonormal columns.

    It fits a sum of ``rank`` orthogonal rank-one terms, by the method known as LROAT.
    Unlike an ordinary CP decomposition, a best fit always exists, but it cannot fit every tensor.
    Terms below about √eps of the largest are lost in rounding; in float32 that is 3·10⁻⁴.

    Args:
        tensor: A tensor or NumPy array with two or more modes, real or complex, dense or sparse.
        rank: The number of terms, which is at most the size of the shortest mode.
        max_error: In place of ``rank``: take the fewest terms with at most this relative error.
            If even the highest rank misses it, you get that fit and a warning.
        symmetric: Use one factor for all modes. The tensor must be symmetric.
        tied: Modes that share one factor, such as ``(0, 1)``, or a list of such groups.
        batch_dims: How many leading axes index separate tensors, which each get their own fit.
        memory: Bytes to work in, as for :func:`tucker`.
        group: A ``torch.distributed`` group. Each process passes its shard of the tensor.
        shard_mode: The mode along which the shards lie, in the order of the processes.
        **shared: The keywords that every solver takes, such as ``init``, ``starts``, ``tol`` and
            ``max_iter``. They are listed under :func:`maximize`. For a tensor of up to 4096
            entries, 16 starts are the default.

    Returns:
        A :class:`CPFit`, which unpacks as ``weights, factors``, of shapes ``(rank,)`` and
        ``(nᵢ, rank)``. The weights come by falling magnitude. They are positive, except that with
        ``symmetric=True`` a real tensor with an even number of modes may have negative ones.

    Example:
        >>> import torch, torch_polar as tp
        >>> x = torch.zeros(3, 3, 3, dtype=torch.float64)
        >>> x[0, 0, 0], x[1, 1, 1] = 2, 5
        >>> tp.orthogonal_cp(x, 2).weights.round(decimals=9).tolist()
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
    """Approximate joint diagonalization of a set of matrices or tensors, as in JADE and SOBI.

    It finds the orthonormal factors that make all of them as diagonal as possible at once. That
    is, it maximises the weighted sum of the squared diagonal entries, once each A is transformed as
    ``structure`` says:

    - ``"general"``: one factor for each mode. For matrices that is ``U1.mH @ A @ U2.conj()``.
    - ``"symmetric"``: the same with one U. For matrices, ``U.mH @ A @ U.conj()``.
    - ``"hermitian"``: ``U.mH @ A @ U``, for matrices only. U is ``factors[0]``.
    - ``"normal"``: the same for matrices that need only commute with their conjugate transposes,
        such as unitary ones. The fit is complex.

    Args:
        tensors: A list of tensors of one shape, or their stack along axis 0.
        rank: The number of columns; by default the size of the shortest mode.
        max_error: In place of ``rank``: take the fewest columns with at most this relative error.
        weights: How much each tensor counts: one number ≥ 0 for each. By default all are 1.
        conjugate: False conjugates each U above, for the convention of plain transposes.
        structure: The symmetry that every tensor has. It is checked.
        memory: Bytes to work in, as for :func:`tucker`.
        group: A ``torch.distributed`` group. Each process passes its own tensors and weights,
            and gets their diagonals.
        **shared: The keywords that every solver takes, such as ``init``, ``starts``, ``tol`` and
            ``max_iter``. They are listed under :func:`maximize`. For up to 4096 entries in all,
            16 starts are the default.

    Returns:
        A :class:`CPFit` whose ``weights``, of shape ``(tensors, rank)``, hold each tensor's
        diagonal. Its ``relative_error`` is weighted like the objective.

    Example:
        >>> import torch, torch_polar as tp
        >>> q = torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex128)).Q
        >>> matrices = [q * torch.randn(4) @ q.mH for _ in range(3)]
        >>> tp.joint_diagonalize(matrices, structure="hermitian").relative_error < 1e-9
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
