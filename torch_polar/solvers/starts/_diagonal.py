"""Where a fit by orthogonal rank-one terms begins."""

import math
from dataclasses import replace

import torch

from ...linalg import gaussian, nudged, squares
from ..engine import Factors, Options, Problem, Start, solve
from ..objectives import Diagonal

# On tensors this small a batch of starts costs little more than one, so it is the default.
_SMALL, _STARTS_WHEN_SMALL = 4096, 16


def diagonal_start(
    objective: Diagonal, rank: int, adaptive: bool, generator: torch.Generator
) -> Start:
    """From combinations of a set of matrices, and otherwise from the truncated HOSVD."""
    tensor = objective.data.tensor
    sizes = [tensor.shape[axis] for tie in objective.axes for axis in tie]
    count = _STARTS_WHEN_SMALL if adaptive and math.prod(tensor.shape) <= _SMALL else 1
    if len(tensor.shape) > 3 and len(sizes) == 2 and min(sizes) <= max(256, 4 * rank):
        first, kept = _from_combinations(objective, rank, generator)
        # Nearly commuting matrices need no other start, and others may prefer another.
        if kept > 0.9 * objective.data.energy[0]:
            square = objective.structure == "general" and [rank, rank] == sizes
            if adaptive and square and objective.communicator.size == 1:
                first = _as_hermitian(objective, generator) or first
            return Start(first)
        if rank == min(sizes):
            return Start(first, None, count)
    ranks = {tie[0]: rank for tie in objective.axes}
    first = [factor for factor, _ in objective.data.hosvd(ranks, generator, "rough")]
    # Exact singular vectors are often a saddle, and real ones never turn complex.
    return Start([nudged(x, 0.01, generator) for x in first] if adaptive else first, None, count)


def _as_hermitian(objective: Diagonal, generator: torch.Generator) -> Factors | None:
    """U and its conjugate from a few sweeps with one factor, if the matrices are Hermitian.

    Only that problem can shed a shared multiple of the identity, which would stall this one.
    """
    try:
        objective.data.check_structure("hermitian", joint=True)
    except ValueError:
        return None
    parts = replace(objective, structure="hermitian", order=[0]).hermitian_parts(False, True)
    start = diagonal_start(parts, parts.data.shape[-1], True, generator)
    (u,) = solve(Problem(parts, Options(max_iter=8)), start)[0].factors
    return [u, u.conj().resolve_conj()]


def _from_combinations(
    objective: Diagonal, rank: int, generator: torch.Generator
) -> tuple[Factors, float]:
    """The vectors of the best of three random combinations of the matrices, and its f.

    That is exact if the matrices commute (He and Kressner).
    """
    data, communicator = objective.data, objective.communicator
    like = torch.empty(0, dtype=data.dtype.to_real(), device=data.device)
    mix = gaussian((3, *data.shape[1:-2]), like, generator).to(data.dtype)
    mixed = data.stack.combinations(mix)
    if objective.structure == "hermitian":
        bases = [torch.linalg.eigh(mixed)[1]]
    else:
        left, _, right = torch.linalg.svd(mixed, full_matrices=False)
        bases = [left, right.mT][: len(objective.axes)]
    bases = [communicator.broadcast(x) for x in bases]
    strength = communicator.broadcast(
        communicator.sum(squares(objective.diagonals(bases)).sum(1))
    ).topk(rank)
    kept, best = strength.values.sum(1).max(0)
    return [x[best, :, strength.indices[best]].unsqueeze(0) for x in bases], float(kept)
