"""Fixes what the objectives leave free: rotations, order, signs and phases."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..linalg._modes import mode_product, unfold
from ..linalg._norms import squares
from ..linalg._precision import doubled
from ._starts import eigenvectors
from ._team import Team


def _phase(x: Tensor) -> Tensor:
    return torch.where(x == 0, 1, torch.sgn(x))


def column_phases(factor: Tensor) -> Tensor:
    """The phase of each column's largest entry, with the rows' axis kept."""
    # A slight tilt makes the first of equal entries win, whatever rounding does to them.
    rows = factor.shape[-2]
    tilt = torch.linspace(1, 0.99, rows, dtype=factor.dtype.to_real(), device=factor.device)
    largest = (squares(factor) * tilt.unsqueeze(1)).max(-2, keepdim=True).indices
    return _phase(factor.gather(-2, largest))


def all_orthogonal(
    core: Tensor, factors: Mapping[int, Tensor], fixed: Sequence[int], team: Team
) -> tuple[Tensor, list[Tensor]]:
    """Rotate each free factor so that the core's slices are orthogonal and fall in norm.

    ``team`` is who holds the other parts of the core.
    """
    rotated = []
    for axis, factor in factors.items():
        if axis not in fixed:
            fibres = doubled(unfold(core, axis))
            rotation = team.first(eigenvectors(team.sum(fibres @ fibres.mH))[1]).to(core.dtype)
            factor = factor @ rotation
            phases = column_phases(factor).conj()
            factor, core = factor * phases, mode_product(core, (rotation * phases).mH, axis)
        rotated.append(factor)
    return core.contiguous(), rotated


def sorted_components(
    diagonals: Tensor,
    factors: list[Tensor],
    strength: Tensor,
    structure: str,
    order: int,
    one: bool,
) -> tuple[Tensor, list[Tensor]]:
    """Components by falling ``strength``, with one factor for each mode.

    Each column's largest entry is made positive. For ``one`` tensor the weights are then made
    positive too, where a factor can take their phase: not so a real symmetric one of even order.
    """
    ranking = strength.argsort(descending=True, stable=True)
    diagonals, factors = diagonals[:, ranking], [factor[:, ranking] for factor in factors]
    phases = [column_phases(factor) for factor in factors]
    factors = [factor * phase.conj() for factor, phase in zip(factors, phases, strict=True)]
    if structure == "hermitian":
        return diagonals.real.to(diagonals.dtype), [factors[0], factors[0].conj().resolve_conj()]
    for phase in phases:
        diagonals = diagonals * (phase**order if structure == "symmetric" else phase)
    if one and (structure == "general" or order % 2 or diagonals.is_complex()):
        turn = _phase(diagonals)
        if structure == "symmetric" and turn.is_complex():
            turn = turn ** (1 / order)
        factors[-1], diagonals = factors[-1] * turn, diagonals.abs().to(diagonals.dtype)
    if structure == "symmetric":
        factors = [factors[0].clone() for _ in range(order)]
    return diagonals, factors
