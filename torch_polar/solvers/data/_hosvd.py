"""The sequentially truncated HOSVD of slabs: sketched for given ranks, exact to choose ranks."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...linalg import (
    Subspace,
    doubled,
    eigenvectors,
    energy,
    gaussian,
    mode_product,
    reduction,
    squares,
    to_host,
    truncate_small,
    unfold,
)
from ...linalg import factor as polar_factor
from ._gram import SPARE_COLUMNS, fibres_for
from ._slabs import Slabs


def truncation_order(tensor: Slabs, ranks: Mapping[int, int]) -> list[int]:
    """The axes, cheapest first.

    The cut one comes last, when its fibres have become few. So does one that is longer than it has
    fibres, since no sample of those would be smaller than the tensor.
    """
    shape, cut = tensor.shape, None if tensor.is_whole else tensor.axis
    entries = math.prod(shape[1:])
    return sorted(
        ranks, key=lambda x: (x == cut, shape[x] ** 2 > entries, -reduction(ranks[x], shape[x]), -x)
    )


def _sketched(
    tensor: Slabs, axis: int, width: int, generator: torch.Generator
) -> tuple[Tensor, Slabs]:
    """Columns that nearly span an unfolding's leading singular vectors, and the tensor in them."""
    samples = [tensor.sketch(axis, fibres_for(width))]
    sampled = samples[0].shape[2] * tensor.shape[axis] < math.prod(tensor.shape[1:])
    while True:
        columns = torch.cat(samples, 2) if len(samples) > 1 else samples[0]
        basis = tensor.communicator.broadcast(_dominant_basis(columns, width, generator))
        contracted = tensor.contract(axis, basis)
        if not sampled or len(samples) == 3 or not tensor.sketch_overlooks(axis, basis, contracted):
            return basis, contracted
        del contracted  # before the next is made
        samples.append(tensor.sketch(axis, fibres_for(width), basis))


def _dominant_basis(columns: Tensor, width: int, generator: torch.Generator) -> Tensor:
    # Every column must take part: steps never reach a direction that is orthogonal to the start.
    # Products of two short lists of random numbers mix them as well as one long list would.
    side = math.isqrt(columns.shape[2]) + 1
    first, second = gaussian((2, 1, side, width), columns, generator)
    mix = (first.unsqueeze(2) * second.unsqueeze(1)).flatten(1, 2)[:, : columns.shape[2]]
    start = polar_factor(mode_product(columns, mix.mT, 2))
    return Subspace(columns, 1, to_host(energy(columns))).ascent_step(start).target


def _width(rank: int, spare: bool = True) -> int:
    """A few spare columns hold what a sketch ranks wrongly. The whole tensor then decides."""
    return rank + spare * max(SPARE_COLUMNS, rank // 8)


def _repays_sketch(tensor: Slabs, axis: int, width: int, widest: int) -> bool:
    """Whether a sketch, and the sweep that mends it, cost less than the exact Gram matrix."""
    size = tensor.shape[axis]
    # A batch is not sampled, so a sketch would gather all its slabs.
    if size <= 1.5 * width or (tensor.shape[0] > 1 and tensor.spread_along_other(axis)):
        return False
    if tensor.device.type != "cpu":  # where double precision may be slow
        return size > 64 or size * math.prod(tensor.shape) > 1 << 25
    # Beside the products with the ``widest`` factor, the Gram matrix of a longer mode is cheap too.
    return size > max(64, min(128, widest))


def first_sampled_axis(tensor: Slabs, ranks: Mapping[int, int]) -> int | None:
    """The axis whose fibres' energies a Tucker start will need, if their sum can give the norm."""
    if math.prod(tensor.shape) < 1 << 20 or tensor.shape[0] > 1 or not tensor.is_whole:
        return None
    if not (narrow := {axis: rank for axis, rank in ranks.items() if rank < tensor.shape[axis]}):
        return None
    axis = truncation_order(tensor, narrow)[0]
    # A long sum, or one in single precision, would round too much.
    precise = tensor.dtype.to_real() == torch.float64 and tensor.shape[axis] <= 4096
    sketched = _repays_sketch(tensor, axis, _width(narrow[axis]), max(narrow.values()))
    return axis if precise and sketched else None


def _from_other_side(tensor: Slabs, axis: int, rank: int) -> Tensor | None:
    """The leading singular vectors of an unfolding V with few columns, from those of VᴴV."""
    columns = math.prod(tensor.shape[1:]) // tensor.shape[axis]
    if not (tensor.is_whole and rank <= columns <= 64 < tensor.shape[axis]):
        return None
    matrix = unfold(tensor.dense(), axis)
    return polar_factor(_truncated(tensor.holding(matrix), 2, rank, None)[1].dense())


def _truncated(tensor: Slabs, axis: int, rank: int, basis: Tensor | None) -> tuple[Tensor, Slabs]:
    """The leading singular vectors along an axis, times ``basis``, and the tensor in them."""
    if tensor.is_whole and (small := truncate_small(tensor.dense(), axis, rank, basis)):
        return small[0], tensor.holding(small[1])
    leading = eigenvectors(tensor.gram(axis))[1][..., :rank]
    leading = tensor.communicator.broadcast(leading.to(tensor.dtype).contiguous())
    factor = leading if basis is None else mode_product(basis, leading.mT, 2)
    return factor, tensor.contract(axis, leading)


def sketched_hosvd(
    tensor: Slabs, ranks: Mapping[int, int], generator: torch.Generator, spare: bool = True
) -> Iterator[tuple[Tensor, Slabs]]:
    """For each axis of ``ranks`` in turn: its factor, and the tensor contracted with all so far."""
    widest = max(ranks.values(), default=0)
    for axis, rank in ranks.items():
        width, basis = _width(rank, spare), _from_other_side(tensor, axis, rank)
        if basis is not None:
            tensor = tensor.contract(axis, basis)
        else:
            if _repays_sketch(tensor, axis, width, widest):
                basis, tensor = _sketched(tensor, axis, width, generator)
            if basis is None or spare:
                basis, tensor = _truncated(tensor, axis, rank, basis)
        yield basis, tensor


def _spectrum(tensor: Slabs, axis: int, fine: bool) -> tuple[np.ndarray, Tensor]:
    """Squared singular values and left vectors of an unfolding. A Gram matrix is not ``fine``."""
    if fine or tensor.shape[axis] ** 2 > math.prod(tensor.shape[1:]):
        matrix = doubled(unfold(tensor.dense(), axis))
        vectors, values, _ = torch.linalg.svd(matrix, full_matrices=False)
        values = values.square()
    else:
        values, vectors = eigenvectors(tensor.gram(axis))
    first = tensor.communicator.broadcast
    return to_host(first(values.clamp_min(0))), first(vectors.to(tensor.dtype))


def hosvd_within(
    tensor: Slabs, axes: Sequence[int], whole: np.ndarray, error: float
) -> list[Tensor]:
    """Narrow factors whose fit has at most this relative error, in every item."""
    allowed, fine = error**2 * whole, error < 1e-6
    # In memory, spend half the allowance at first: that leaves the search more to choose from.
    spent = 0.5 if tensor.is_whole and not fine else 1.0
    shape, factors = tensor.shape, {}
    order = truncation_order(tensor, {axis: shape[axis] for axis in axes})
    for left, axis in zip(range(len(order), 0, -1), order, strict=True):
        values, vectors = _spectrum(tensor, axis, fine)
        tails = values[:, ::-1].cumsum(1)[:, ::-1]
        rank = max(1, int((tails > spent * allowed[:, None] / left).sum(1).max()))
        allowed = allowed - values[:, rank:].sum(1)
        factors[axis] = vectors[..., :rank]
        tensor = tensor.contract(axis, factors[axis])

    energies = doubled(squares(tensor.own()))
    if others := [axis for axis in range(1, len(shape)) if axis not in axes]:
        energies = energies.sum(others, keepdim=True)
    if tensor.axis is not None:
        energies = tensor.communicator.sum(energies)
    ranks = smallest_corner(to_host(tensor.communicator.broadcast(energies)), shape, axes, allowed)
    return [factors[axis][..., : ranks[axis - 1]].contiguous() for axis in axes]


def smallest_corner(
    energies: np.ndarray, shape: Sequence[int], axes: Sequence[int], allowed: np.ndarray
) -> Sequence[int]:
    """The leading corner of the core with the fewest parameters that drops no more than allowed."""
    core = np.array(math.prod(shape[axis] for axis in range(1, len(shape)) if axis not in axes))
    factors = np.array(0)
    for axis in axes:
        energies = energies.cumsum(axis)
        ranks = np.arange(1, energies.shape[axis] + 1).reshape(-1, *[1] * (len(shape) - axis - 1))
        core, factors = core * ranks, factors + ranks * shape[axis]
    kept = energies.reshape(len(energies), -1)
    whole = kept[:, -1]
    if (allowed < 1e-14 * whole).any():  # the sums above cannot resolve it
        return energies.shape[1:]
    enough = (kept >= (whole - allowed + 1e-14 * whole)[:, None]).all(0)
    best = np.where(enough, (core + factors).ravel(), np.inf).argmin()
    return [int(index) + 1 for index in np.unravel_index(best, energies.shape[1:])]
