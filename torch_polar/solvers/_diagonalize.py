"""Rank-one, orthogonal CP and joint diagonalization: one objective, three front ends."""

import math
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from ..linalg._norms import PIECE, energy, squares
from ._canonical import sorted_components
from ._data import Data, cancels
from ._diagnose import diagnose_objective
from ._hosvd import sketched_hosvd
from ._inputs import as_floating, as_weights, check_shape, stacked
from ._objectives.diagonal import Diagonal
from ._options import Options, Shared, check_choice, plain_arithmetic
from ._ranks import check_rank
from ._results import CPFit, rank_one_sum
from ._slabs import total
from ._sources import Cutter, Source
from ._starts import checked_start, given_factors, nudged, with_random_starts
from ._sweep import solve
from ._symmetry import check_symmetric_shape, check_symmetry
from ._team import Team

# On tensors this small a batch of starts costs little more than one, so it is the default.
_SMALL, _STARTS_WHEN_SMALL = 4096, 16


def rank_one(tensor: Any, *, symmetric: bool = False, **shared: Unpack[Shared]) -> CPFit:
    """The best approximation w · u₁ ⊗ ⋯ ⊗ u_d with unit vectors (HOPM, or S-HOPM).

    This is :func:`orthogonal_cp` at rank 1. The problem has local maxima: use ``starts``.

    Example:
        >>> import torch
        >>> v = torch.tensor([0.6, 0.8])
        >>> x = -3 * torch.einsum("i,j,k,l->ijkl", v, v, v, v)
        >>> round(rank_one(x, symmetric=True).weights.item(), 4)
        -3.0
    """
    return orthogonal_cp(tensor, 1, symmetric=symmetric, **shared)


def orthogonal_cp(
    tensor: Any, rank: int, *, symmetric: bool = False, **shared: Unpack[Shared]
) -> CPFit:
    """The best sum of rank-one terms whose factors are orthonormal (LROAT, or S-LROAT).

    Weights come by falling magnitude, and are positive unless the tensor is real and symmetric
    of even order.

    Args:
        tensor: A tensor or NumPy array of order 2 or more, real or complex.
        rank: The number of terms; at most the smallest size.
        symmetric: Use one factor for all modes. The tensor must be symmetric.
        **shared: See :func:`maximize`. Up to 4096 entries, 16 starts are the default.

    Example:
        >>> import torch
        >>> x = torch.zeros(3, 3, 3, dtype=torch.float64)
        >>> x[0, 0, 0], x[1, 1, 1] = 2, 5
        >>> orthogonal_cp(x, 2).weights.round(decimals=9).tolist()
        [5.0, 2.0]
    """
    array = as_floating(tensor, "tensor")
    check_shape(array.shape)
    check_rank(rank, min(range(array.dim()), key=lambda mode: array.shape[mode]), array.shape)
    structure = "symmetric" if symmetric else "general"
    return _fit(array.unsqueeze(0), rank, None, True, structure, None, shared, joint=False)


def joint_diagonalize(
    tensors: Any,
    rank: int | None = None,
    *,
    weights: Any = None,
    conjugate: bool = True,
    structure: str = "general",
    group: Any = None,
    **shared: Unpack[Shared],
) -> CPFit:
    """Make a set of tensors as diagonal as one set of orthonormal factors can.

    Maximises Σ_ℓ α_ℓ ‖diag W_ℓ‖², where W_ℓ depends on ``structure``:

    - ``"general"``: A_ℓ ×₁ U₁† ⋯ ×_d U_d†. For matrices that is ``U1.mH @ A @ U2.conj()``.
    - ``"symmetric"``: the same with one U. For matrices, ``U.mH @ A @ U.conj()``.
    - ``"hermitian"``: ``U.mH @ A @ U``, for matrices only. U is ``factors[0]``.

    Row ℓ of the fit's ``weights`` is diag W_ℓ. Its ``relative_error`` is weighted by α.

    Args:
        tensors: A list of tensors of one shape, or their stack.
        rank: The number of columns; by default the smallest size.
        weights: The paper's α, one number ≥ 0 for each tensor.
        conjugate: Whether † is the conjugate transpose. If not, conjugate each U above.
        structure: What every tensor is promised to be. It is checked.
        group: A ``torch.distributed`` group. Each process passes its own tensors and weights,
            and gets their diagonals.
        **shared: See :func:`maximize`. Up to 4096 entries in all, 16 starts are the default.

    Example:
        >>> import torch
        >>> q = torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex128)).Q
        >>> matrices = [q * torch.randn(4) @ q.mH for _ in range(3)]
        >>> joint_diagonalize(matrices, structure="hermitian").relative_error < 1e-9
        True
    """
    return _fit(tensors, rank, weights, conjugate, structure, group, shared, joint=True)


@plain_arithmetic()
def _fit(
    tensors: Any,
    rank: int | None,
    weights: Any,
    conjugate: bool,
    structure: str,
    group: Any,
    shared: Shared,
    joint: bool,
) -> CPFit:
    """† = ᵀ is the problem for † = ᴴ in the conjugated factors, so only the edges know of it."""

    def turned(factors: list[Tensor]) -> list[Tensor]:
        return factors if conjugate else [x.conj().resolve_conj() for x in factors]

    team = Team(group)
    with team.together():
        options = Options.of(shared)
        check_choice("structure", structure, ("general", "symmetric", "hermitian"))
        stack = as_floating(stacked(tensors), "tensors").contiguous()
        source = Source(stack, "the stack of tensors", least_order=3)
        shape = source.shape[1:]
        check_symmetric_shape(shape, structure)
        rank = check_rank(min(shape) if rank is None else rank, shape.index(min(shape)), shape)
        alpha = as_weights(weights, len(stack))
        generator, start = options.generator(), None
        sizes = shape if structure == "general" else shape[:1]
        if (init := options.init) is not None:
            if hasattr(init, "factors") or isinstance(init, list | tuple):
                init = given_factors(init)
                init = init[:1] if len(init) == len(shape) and structure != "general" else init
            start = turned(checked_start(init, [(n, rank) for n in sizes], stack, generator))
    agreed = rank, conjugate, structure, alpha is None, options.summary()
    team.require_equal("rank, conjugate, structure, use of weights and options", agreed)
    cutter = Cutter(source, None, None, None, 0)
    cutter.join(team)
    data = Data(cutter.cut(source, team))
    stack = data.tensor.own()[0]
    with team.together():
        check_symmetry(stack, structure, joint)

    unit = data.scale * data.scale
    if alpha is not None:
        if not (mean := float(team.sum(alpha.sum())) / cutter.shape[0]):
            raise ValueError("weights are all zero; at least one must be positive")
        alpha, unit = (alpha / mean).to(stack.device, stack.dtype.to_real()), unit * mean
    objective = Diagonal(stack, alpha, structure, team)
    objective.unit = unit

    count = options.starts
    if count is None:
        small = start is None and options.shift == "auto" and math.prod(cutter.shape) <= _SMALL
        count = _STARTS_WHEN_SMALL if small else 1
    if start is None:
        ranks = {2 + mode: rank for mode in range(len(sizes))}
        found = sketched_hosvd(data.tensor, ranks, generator, frugal=True)[0]
        # Exact singular vectors are often a saddle, and real ones never turn complex.
        start = nudged(list(found.values()), 0.01, generator)
    start = [team.first(x) for x in with_random_starts(start, count, generator)]
    factors, report = solve(objective, start, options, lambda xs: turned([x[0] for x in xs]))

    diagonals = objective.diagonals(factors)
    strength = squares(diagonals) if alpha is None else squares(diagonals) * alpha.unsqueeze(1)
    strength = team.first(team.sum(strength.sum(0)))
    diagonals, bases = sorted_components(
        diagonals, [x[0] for x in factors], strength, structure, len(shape), not joint
    )
    fit = CPFit(
        weights=(diagonals if joint else diagonals[0]) * data.scale,
        factors=turned(bases),
        relative_error=_relative_error(data, alpha, float(strength.sum()), diagonals, bases),
        structure=structure,
        conjugate=conjugate,
        report=report,
    )
    if team.size == 1:
        fit._diagnose = lambda gtol: diagnose_objective(objective, factors, gtol)
    return fit


def _relative_error(
    data: Data, alpha: Tensor | None, kept: float, diagonals: Tensor, factors: list[Tensor]
) -> float:
    stack, team = data.tensor.own()[0], data.tensor.team

    def weighted(energies: Tensor) -> float:
        return float(team.sum((energies if alpha is None else energies * alpha).sum()))

    whole = float(data.energy[0]) if alpha is None else weighted(energy(stack))
    gap = whole - kept
    if cancels(gap, whole, stack.dtype):
        rows = -(-len(factors[0]) // min(16, -(-stack.numel() // PIECE)))
        pieces = zip(stack.split(rows, 1), factors[0].split(rows), strict=True)
        gap = weighted(
            total(energy(rank_one_sum(diagonals, [u, *factors[1:]]).sub_(x)) for x, u in pieces)
        )
    return math.sqrt(gap / whole) if whole else 0.0
