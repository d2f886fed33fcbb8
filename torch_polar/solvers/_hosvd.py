"""The sequentially truncated HOSVD: sketched for given ranks, exact to choose ranks."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..linalg._modes import saving
from ..linalg._norms import energy, squares
from ..linalg._precision import doubled
from ..linalg._tangent import to_host
from ._objectives import polar_factor
from ._objectives.subspace import Subspace
from ._slabs import Slabs
from ._starts import eigenvectors, gaussian


def truncation_order(tensor: Slabs, ranks: Mapping[int, int]) -> list[int]:
    """The axes, cheapest first. The cut one comes last, when its fibres have become few."""
    cut = None if tensor.is_whole else tensor.axis
    return sorted(ranks, key=lambda x: (x == cut, -saving(ranks[x], tensor.shape[x]), -x))


def _dominant_basis(tensor: Slabs, axis: int, width: int, generator: torch.Generator) -> Tensor:
    """Orthonormal columns that nearly span the leading singular vectors of an unfolding."""
    columns = tensor.sketch(axis, max(1024, 64 * width))
    whole = to_host(energy(columns))
    # A first few columns are plenty to start from, and cheaper to mix than all.
    few = columns[..., :: max(1, columns.shape[2] // (8 * width))]
    start = polar_factor(few @ gaussian((1, few.shape[2], width), few, generator))
    gap = whole - to_host(energy(start.mH @ few)) * (columns.shape[2] / few.shape[2])
    block = Subspace(columns, whole, gap)
    return block.climb(start, block.gradient(start))


def sketched_hosvd(
    tensor: Slabs, ranks: Mapping[int, int], generator: torch.Generator, frugal: bool = False
) -> tuple[dict[int, Tensor], Slabs | None, np.ndarray]:
    """Truncate the axes in the order of ``ranks``.

    If ``frugal``, no more than one partial contraction is held, and none is returned.

    Returns:
        The factors, the tensor contracted with the first of them, and the energy that they keep.
    """
    factors: dict[int, Tensor] = {}
    head = None
    for axis, rank in ranks.items():
        # A few spare columns hold what the sketch ranks wrongly; the whole tensor then decides.
        width, basis = rank if frugal else rank + max(6, rank // 8), None
        size = tensor.shape[axis]
        cheap = size <= 64 and size * math.prod(tensor.shape) <= 1 << 25
        if size > 1.5 * width and not cheap:
            basis = tensor.team.first(_dominant_basis(tensor, axis, width, generator))
            tensor = tensor.contract({axis: basis.mH})
        values, vectors = eigenvectors(tensor.gram(axis))
        leading = tensor.team.first(vectors[..., :rank].to(tensor.dtype))
        factors[axis] = leading if basis is None else basis @ leading
        if len(factors) < len(ranks) and not (frugal and basis is not None):
            tensor = tensor.contract({axis: leading.mH})
            head = tensor if head is None and not frugal else head
    return factors, head, to_host(values[:, :rank].sum(1))


def _spectrum(tensor: Slabs, axis: int, fine: bool) -> tuple[Tensor, Tensor]:
    """Squared singular values and left vectors of an unfolding. A Gram matrix is not ``fine``."""
    if fine or tensor.shape[axis] ** 2 > math.prod(tensor.shape):
        vectors, values, _ = torch.linalg.svd(doubled(tensor.unfolded(axis)), full_matrices=False)
        values = values.square()
    else:
        values, vectors = eigenvectors(tensor.gram(axis))
    return tensor.team.first(values[0].clamp_min(0)), tensor.team.first(vectors.to(tensor.dtype))


def hosvd_within(
    tensor: Slabs, axes: Sequence[int], whole: float, error: float
) -> dict[int, Tensor]:
    """Narrow factors whose fit has at most this relative error."""
    allowed = error**2 * whole
    # In memory, truncate timidly at first: that leaves the search below more to choose from.
    boldness = 0.5 if tensor.is_whole else 1.0
    shape, factors = tensor.shape, {}
    order = truncation_order(tensor, {axis: shape[axis] for axis in axes})
    for left, axis in zip(range(len(order), 0, -1), order, strict=True):
        values, vectors = _spectrum(tensor, axis, fine=error < 1e-6)
        tails = values.flip(0).cumsum(0).flip(0)
        share = allowed / left * (1.0 if error < 1e-6 else boldness)
        rank = max(1, int((tails > share).sum()))
        allowed -= float(tails[rank]) if rank < len(tails) else 0.0
        factors[axis] = vectors[..., :rank]
        tensor = tensor.contract({axis: factors[axis].mH})

    energies = doubled(squares(tensor.own()))
    others = [axis for axis in range(len(shape)) if axis not in axes]
    energies = energies.sum(others, keepdim=True)
    if tensor.axis is not None:
        energies = tensor.team.sum(energies)
    ranks = _smallest_corner(tensor.team.first(energies), shape, axes, allowed)
    return {axis: factors[axis][..., : ranks[axis]].contiguous() for axis in axes}


def _smallest_corner(
    energies: Tensor, shape: Sequence[int], axes: Sequence[int], allowed: float
) -> list[int]:
    """The leading corner of the core with the fewest parameters that drops no more than allowed."""
    core: Tensor | int = math.prod(size for axis, size in enumerate(shape) if axis not in axes)
    factors: Tensor | int = 0
    for axis in axes:
        energies = energies.cumsum(axis)
        ranks = torch.arange(1, energies.shape[axis] + 1, device=energies.device)
        ranks = ranks.view(-1, *[1] * (len(shape) - axis - 1))
        core, factors = core * ranks, factors + ranks * shape[axis]
    whole = float(energies.max())
    enough = energies >= whole - max(0.0, allowed - 1e-14 * whole)
    if allowed < 1e-14 * whole:  # the sums above cannot resolve it
        return list(energies.shape)
    best = torch.where(enough, core + factors, torch.iinfo(torch.int64).max).argmin()
    return [int(index) + 1 for index in torch.unravel_index(best, energies.shape)]
