"""Fixes what the objectives leave free: rotations, order, signs and phases."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._communicator import Communicator
from ...linalg import eigenvectors, gram, project, truncate_small
from ..data import total
from ..engine import Factors

Axes = Sequence[tuple[int, ...]]


def column_phases(factor: Tensor) -> Tensor:
    """The phase of each column's largest entry, with the rows' axis kept."""
    # A slight tilt makes the first of equal entries win, whatever rounding does to them.
    sizes = factor.abs().mT
    tilt = torch.linspace(1, 0.995, sizes.shape[2], dtype=sizes.dtype, device=sizes.device)
    return factor.gather(1, (sizes * tilt).argmax(2).unsqueeze(1)).sgn()


def all_orthogonal(
    core: Tensor, factors: Factors, axes: Axes, free: Sequence[int], communicator: Communicator
) -> tuple[Tensor, Factors]:
    """Rotate each free factor so that the core's slices are orthogonal and fall in norm.

    ``communicator`` is who holds the other parts of the core.
    """
    rotated = list(factors)
    for index in free:
        axis, alone = axes[index][0], communicator.size == len(axes[index]) == 1
        if alone and (small := truncate_small(core, axis, core.shape[axis], factors[index])):
            rotated[index], core = small
            continue
        square = communicator.sum(total(gram(core, axis) for axis in axes[index]))
        rotation = communicator.broadcast(eigenvectors(square)[1]).to(core.dtype)
        factor = project(factors[index], rotation.conj(), 2)
        phases = column_phases(factor).conj()
        rotated[index], rotation = factor * phases, rotation * phases
        for axis in axes[index]:
            core = project(core, rotation, axis)
    return core.contiguous(), rotated


def sorted_components(
    diagonals: Tensor, factors: Factors, strength: Tensor, powers: Sequence[int], positive: bool
) -> tuple[Tensor, Factors]:
    """Components by falling ``strength``, each column with its largest entry positive.

    A factor's phase enters the diagonals to its power. If they are to be ``positive``, the last
    factor that can takes their phase: a real one of even power cannot.
    """
    ranking = strength.argsort(dim=1, descending=True, stable=True).unsqueeze(1)
    diagonals, *factors = (x.take_along_dim(ranking, 2) for x in (diagonals, *factors))
    for index, power in enumerate(powers):
        phase = column_phases(factors[index])
        factors[index], diagonals = factors[index] * phase.conj(), diagonals * phase**power
    able = [index for index, power in enumerate(powers) if power % 2 or diagonals.is_complex()]
    if positive and able:
        turn = torch.where(diagonals == 0, 1, diagonals.sgn())
        turn = turn ** (1 / powers[able[-1]]) if turn.is_complex() else turn
        factors[able[-1]], diagonals = factors[able[-1]] * turn, diagonals.abs().to(turn.dtype)
    return diagonals, factors
