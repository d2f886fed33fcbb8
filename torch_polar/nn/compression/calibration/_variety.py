"""Whether the samples of a calibration differ. Equal ones hide any error."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...layers import widened
from ._batches import Batch
from ._templates import fingerprint

_ALIKE = 0.01  # of the variation within a sample


class Variety:
    """Counts the distinct samples, and watches how far they are from the first.

    Attributes:
        alike: Whether all are within a hundredth of the first.
    """

    def __init__(self) -> None:
        self._seen: set[bytes] = set()
        self._first: list[Tensor] = []
        self.alike = True

    @property
    def distinct(self) -> int:
        return len(self._seen)

    def add(self, batch: Batch, samples: int) -> None:
        for sample in samples_of(batch, samples):
            self._seen.add(fingerprint(sample))
            self._first = self._first or [x.clone() for x in sample]
            if self.alike:
                same_kind = len(sample) == len(self._first) > 0
                self.alike = same_kind and all(map(_is_near, sample, self._first))


def samples_of(batch: Batch, count: int) -> Iterator[list[Tensor]]:
    """The tensors of each of a batch's samples. A ``count`` of one takes it whole."""
    tensors = [x for x in batch.tensors if x.layout == torch.strided]
    for index in range(count):
        yield [x[index] for x in tensors] if batch.samples == count else tensors


def _is_near(x: Tensor, first: Tensor) -> bool:
    if x.shape != first.shape:
        return False
    x, first = widened(x), widened(first).to(x.device)
    return bool((x - first).norm() <= _ALIKE * (first - first.mean()).norm())
