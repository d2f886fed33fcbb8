"""The leading subspace of a mode of sparse or incomplete data, from its Gram matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg import doubled, gaussian
from ...linalg import factor as polar_factor
from ._interface import Data

# They hold what a sample or a few steps rank wrongly.
SPARE_COLUMNS = 6


def fibres_for(width: int) -> int:
    """How many fibres a sample needs, to show so many leading singular vectors."""
    return max(1024, 64 * width)


class Gram(NamedTuple):
    """About X Xᴴ, for an unfolding X with zeros in its gaps."""

    apply: Callable[[Tensor], Tensor]
    diagonal: Tensor  # (items, n, 1)

    def leading(
        self, data: Data, rank: int, steps: int, generator: torch.Generator
    ) -> tuple[Tensor, int]:
        """Its leading eigenvectors, and how many of them stand above the noise of sampling.

        They come from subspace iteration, unless the matrix is small.
        """
        items, size, _ = self.diagonal.shape
        width, like = rank + SPARE_COLUMNS, torch.empty(0, dtype=data.dtype, device=data.device)
        if size <= max(64, 2 * width, 8 * steps):
            basis = torch.eye(size, dtype=data.dtype, device=data.device).expand(items, -1, -1)
        else:
            # The heaviest slices lead a tensor so sparse that its Gram matrix is nearly diagonal.
            basis = gaussian((1, size, width), like, generator).div_(size).repeat(items, 1, 1)
            heaviest = self.diagonal.topk(width, 1).indices.mT
            basis = data.communicator.broadcast(
                basis.scatter_add_(1, heaviest, torch.ones_like(basis[:, :1]))
            )
            for _ in range(steps):
                basis = self.apply(basis)  # frees the old one before the next is made
                basis = polar_factor(basis)
        values, vectors = torch.linalg.eigh(doubled(basis.mH @ self.apply(basis)).neg_())
        # No true eigenvalue is negative, so the most negative one measures the noise.
        values = -values.numpy(force=True)
        noise = np.maximum(-2 * values[:, -1:], 0)
        clear = data.communicator.broadcast(np.array([(values[:, :rank] > noise).sum(1).min()]))
        return data.communicator.broadcast(basis @ vectors[..., :rank].to(data.dtype)), int(
            clear[0]
        )
