"""A tensor as a list of entries. On several processes, each holds some of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._communicator import Communicator
from ...linalg import Rows, energy, grouped, squares, to_host, walk
from ._gram import Gram
from ._interface import Piece
from ._observed import Choice, Model, Observed, scrambled

# Numbers that a product with the fibres may hold at once.
_ROOM = 1 << 24
# Entries that are hashed at once.
_PIECE = 1 << 16
# Entries whose neighbours are looked up.
_PROBES = 1 << 15


@dataclass(eq=False)
class Entries(Observed):
    """
    Attributes:
        order: The axes in the order that the entries are sorted by. Passes are fastest when the
            last is long, since the entries of one of its fibres share most of their work.
        first: The entries by their index along the first of them. No position occurs twice.
    """

    shape: tuple[int, ...]
    order: Sequence[int]
    first: Rows
    communicator: Communicator
    scales: np.ndarray
    _rows: dict[int, Rows] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.dtype, self.device = self.values.dtype, self.values.device
        self._rows[self.order[0]] = self.first

    @property
    def values(self) -> Tensor:
        assert self.first.values is not None
        return self.first.values

    @cached_property
    def energy(self) -> np.ndarray:  # type: ignore[override]
        values = self.values if len(self.values) else self.values.new_zeros(1)
        return to_host(self.communicator.sum(energy(values.unsqueeze(0))))

    @cached_property
    def count(self) -> np.ndarray:  # type: ignore[override]
        return np.array([sum(self.communicator.gather(len(self.values)))])

    def indices(self) -> Tensor:
        """One row for each axis in ``order``."""
        return torch.cat([self.first.owners().unsqueeze(0), self.first.indices])

    def rows(self, axis: int) -> Rows:
        """The entries by their index along an axis. The other axes are sorted when first needed."""
        if axis not in self._rows:
            indices = self.indices()
            for level, other in enumerate(self.order[1:], 1):
                self._rows[other] = grouped(indices, self.values, level, self.shape[other])
        return self._rows[axis]

    def counts(self, axis: int) -> Tensor:
        return self.communicator.sum(self.rows(axis).starts.diff()).view(1, -1, 1)

    def pieces(
        self, axis: int, factors: Mapping[int, Tensor], core: Tensor | None, values: bool
    ) -> Iterator[Piece]:
        for span, sums, energies in self._walks(axis, factors, core, values, summed=True):
            yield span, sums, energies.sum(1)

    def _walks(
        self,
        axis: int,
        factors: Mapping[int, Tensor],
        core: Tensor | None,
        values: bool,
        summed: bool,
    ) -> Iterator[Piece]:
        rows = self.rows(axis) if values else self.rows(axis)._replace(values=None)
        levels = [other for other in self.order if other != axis]
        others = [factors[a] if a in factors else self._identity(a) for a in levels]
        right = None if core is None else core.permute(0, axis, *levels).flatten(2)
        ranks, back = [x.shape[2] for x in others], [2 + levels.index(a) for a in sorted(levels)]
        for span, piece in rows.pieces(max(map(len, others)) * math.prod(ranks)):
            model = None if right is None else factors[axis][:, span] @ right
            result, energies = walk(piece, others, model, summed)
            if summed and back != sorted(back):
                result = result.unflatten(2, ranks).permute(0, 1, *back).flatten(2)
            yield span, result, energies

    def _identity(self, axis: int) -> Tensor:
        return torch.eye(self.shape[axis], dtype=self.dtype, device=self.device).unsqueeze(0)

    def split(self, held: Choice) -> tuple["Entries", "Entries"]:
        indices, size = self.indices(), self.shape[self.order[0]]
        taken = held(self._by_axis(indices))
        kept, out = (
            replace(self, first=grouped(indices[:, part], self.values[part], 0, size))
            for part in (~taken, taken)
        )
        return kept, out

    def _by_axis(self, indices: Tensor) -> list[Tensor]:
        """The rows of :meth:`indices` in the order of the axes, after one for the batch."""
        return [indices.new_zeros(1), *(indices[self.order.index(a)] for a in sorted(self.order))]

    def _residuals(self, axis: int, model: Model) -> Tensor:
        return torch.cat([x[0] for _, x, _ in self._walks(axis, *model, True, summed=False)])

    def minus(self, model: Model) -> "Entries":
        values = self._residuals(self.order[0], model)
        return replace(self, first=self.first._replace(values=values))

    def neighbours(self) -> np.ndarray:
        indices = self._by_axis(self.indices())
        keys = np.sort(_keys(indices))
        generator = torch.Generator().manual_seed(0)
        places = torch.randperm(min(len(keys), _PROBES), generator=generator)
        if len(keys) > _PROBES:
            places = torch.randint(len(keys), (_PROBES,), generator=generator)
        probes = [indices[0], *(x[places.to(self.device)] for x in indices[1:])]
        found = []
        for axis in range(1, len(self.shape)):
            inside = (probes[axis] < self.shape[axis] - 1).numpy(force=True)
            after = _keys([x + (a == axis) for a, x in enumerate(probes)])[inside]
            after = np.sort(np.concatenate(self.communicator.gather(after)))
            found.append(
                [len(after), sum(self.communicator.gather(int(_among(after, keys).sum())))]
            )
        return np.array(found)

    def known_in(self, axis: int, donors: Tensor) -> Choice:
        indices = self._by_axis(self.indices())
        given = torch.isin(indices[axis], donors).numpy(force=True)
        keys = np.sort(np.concatenate(self.communicator.gather(_keys(indices)[given])))

        def known(at: Sequence[Tensor]) -> Tensor:
            moved = _keys([donors[x] if a == axis else x for a, x in enumerate(at)])
            return torch.from_numpy(_among(moved, keys)).to(self.device)

        return known

    def limits(self) -> np.ndarray:
        ends = [float(x) for x in self.values.real.aminmax()] if len(self.values) else []
        ends = [end for part in self.communicator.gather(ends) for end in part]
        return np.array([[min(ends)], [max(ends)]])

    def gram(self, axis: int, fibres: int, model: Model | None) -> Gram:
        rows, size = self.rows(axis), self.shape[axis]
        assert rows.values is not None
        owners, values = rows.owners(), rows.values
        keys = torch.empty_like(owners, dtype=torch.long)
        for part, indices in zip(keys.split(_PIECE), rows.indices.split(_PIECE, 1), strict=True):
            part.copy_(scrambled(indices))
        if model is not None:
            values = self._residuals(axis, model)
        if (share := fibres * size / max(1, self.count[0])) < 0.5:
            taken = keys < int((2 * share - 1) * 2**63)
            owners, values, keys = owners[taken], values[taken], keys[taken]
        owners, values, keys = self.communicator.all_to_all(keys, owners, values, keys)

        # A fibre with one entry adds to the diagonal alone, and in a sparse tensor most are such.
        columns, count = _repeats(keys)
        del keys, part
        shared, energies = columns >= 0, squares(values)
        diagonal = energies.new_zeros(size).index_add_(0, owners, energies).view(1, -1, 1)
        alone = energies.new_zeros(size).index_add_(0, owners, energies.masked_fill_(shared, 0))
        indices, values = torch.stack([owners[shared], columns[shared]]), values[shared]
        by_row, by_column = grouped(indices, values, 0, size), grouped(indices, values, 1, count)

        def apply(block: Tensor) -> Tensor:
            parts = block.split(max(1, _ROOM // count), 2)
            images = [walk(by_row, [walk(by_column, [part])[0]])[0] for part in parts]
            image = images[0] if len(images) == 1 else torch.cat(images, 2)
            return self.communicator.sum(image.addcmul_(alone.unsqueeze(1), block))

        return Gram(apply, self.communicator.sum(diagonal))


def _keys(indices: Sequence[Tensor]) -> np.ndarray:
    return scrambled(indices).numpy(force=True)


def _among(keys: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    if not len(ordered):
        return np.zeros(len(keys), bool)
    return ordered[np.searchsorted(ordered, keys).clip(max=len(ordered) - 1)] == keys


def _repeats(keys: Tensor) -> tuple[Tensor, int]:
    """A number for each key that occurs more than once and −1 for the others, and a bound on it."""
    ordered = np.sort(keys.numpy(force=True))
    repeated = torch.from_numpy(np.unique(ordered[1:][ordered[1:] == ordered[:-1]])).to(keys)
    del ordered
    numbers, count = torch.full_like(keys, -1, dtype=torch.int32), len(repeated)
    for part, found in zip(keys.split(_PIECE), numbers.split(_PIECE), strict=True) if count else ():
        place = torch.searchsorted(repeated, part).clamp_max_(count - 1)
        found.copy_(place.where(repeated[place] == part, -1))
    return numbers, max(1, count)
