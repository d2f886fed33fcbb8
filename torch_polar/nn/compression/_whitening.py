"""Whitening a weight, so that an error in it measures the error in the layer's outputs.

With Σ = E[x xᴴ] = L Lᴴ, the outputs' error is ‖(W − Ŵ) L‖. A Tucker fit needs one L per mode, so
Σ is taken as a Kronecker product of the moments along each input mode. The output modes are
weighted in the same way, by how much each direction moves the model's own outputs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...linalg import polar
from ...linalg._precision import doubled
from ..layers import TuckerLayout, multiply_modes
from ._signals import Record, sample_rows

_LARGEST_MATRIX = 8192  # longer modes keep the diagonal of their moments only


def damped_root(gram: Tensor, samples: float) -> Tensor:
    """Lᵀ for a stack of Gram matrices, scaled to a mean eigenvalue of one and damped.

    The fewer the samples, the more is kept of the directions in which they happened not to vary.
    """
    size, gram = gram.shape[-1], doubled(gram)
    mean = gram.diagonal(dim1=-2, dim2=-1).real.mean().clamp_min(torch.finfo(torch.float64).tiny)
    # Rounding can make a single-precision Gram matrix indefinite by about size · eps.
    damping = 1e-6 + 2e-7 * size + 0.01 * size / samples
    return torch.linalg.cholesky(gram / mean + damping * torch.eye(size).to(gram)).mT


@dataclass
class Whitening:
    """For some modes, a stack of triangular matrices Lᵀ or one vector, the diagonal of Lᵀ."""

    roots: dict[int, Tensor]

    @classmethod
    def of_outputs(cls, layout: TuckerLayout, record: Record) -> "Whitening":
        """The weights of the output modes alone."""
        moments = record.sensitivity.moments() if record.sensitivity else None
        if moments is None:
            return cls({})
        sizes, roots = layout.sizes[: layout.split], {}
        for mode, size in enumerate(sizes):
            around = (math.prod(sizes[:mode]), size, -1)
            blocks = moments.unflatten(2, around).unflatten(1, around)
            roots[mode] = damped_root(torch.einsum("gaibajb->gij", blocks), math.inf)
        return cls(roots)

    @classmethod
    def of(cls, dense: Any, layout: TuckerLayout, record: Record | None) -> "Whitening":
        if record is None:
            return cls({})
        if isinstance(dense, nn.Embedding):
            return cls(_row_frequencies(dense, layout, record.inputs))
        width = layout.groups * math.prod(layout.weight_shape[1:])
        rows = sample_rows(dense, record.inputs, width, patches=True)
        if dense.bias is not None:  # the bias will absorb the mean error
            rows = rows - rows.mean(1, keepdim=True)
        rows = rows.unflatten(2, layout.sizes[layout.split :])
        roots = cls.of_outputs(layout, record).roots
        for axis, mode in enumerate(range(layout.split, len(layout.shape)), start=2):
            fibres = rows.movedim(axis, -1).flatten(1, -2)
            if layout.sizes[mode] > _LARGEST_MATRIX:
                roots[mode] = _diagonal_root(fibres.abs().square().mean((0, 1)), 1e-3)
            elif layout.sizes[mode] > 1:
                roots[mode] = damped_root(fibres.mT @ fibres.conj(), fibres.shape[1])
        return cls(roots)

    def apply(self, stack: Tensor) -> Tensor:
        for mode, root in self.roots.items():
            if root.dim() == 1:
                stack = (stack.movedim(mode + 1, -1) * root.to(stack)).movedim(-1, mode + 1)
            else:
                stack = multiply_modes(stack, {mode: root.to(stack)})
        return stack

    def undo(self, mode: int, factor: Tensor) -> tuple[Tensor, Tensor]:
        """From a whitened factor F, the weight's factor U and the map P to its coordinates.

        U P = L⁻ᵀ F Fᴴ Lᵀ is the projection that costs the outputs least, and U is orthonormal.
        """
        if mode not in self.roots:
            return factor, factor.mH
        basis = doubled(factor)
        root = self.roots[mode].to(basis)
        if root.dim() == 1:
            spanning, dual = basis / root[:, None], basis.mH * root
        else:
            spanning, dual = torch.linalg.solve_triangular(root, basis, upper=True), basis.mH @ root
        orthonormal, stretch = polar(spanning)
        return orthonormal.to(factor), (stretch @ dual).to(factor)


def _row_frequencies(
    dense: nn.Embedding, layout: TuckerLayout, inputs: Sequence[Tensor]
) -> dict[int, Tensor]:
    """An index is a one-hot input, whose moments are the frequencies of the rows."""
    indices = torch.cat([x.flatten() for x in inputs])
    counts = indices.bincount(minlength=dense.num_embeddings).double()
    if dense.padding_idx is not None:
        counts[dense.padding_idx] = 0
    counts = counts.reshape(*layout.sizes[: layout.split], 1)
    # Most of a vocabulary is missing from a few batches, and must not be given up.
    return {
        mode: _diagonal_root(counts.movedim(mode, 0).flatten(1).sum(1), 0.25)
        for mode in range(layout.split)
    }


def _diagonal_root(moments: Tensor, damping: float) -> Tensor:
    moments = doubled(moments)
    return (moments / moments.mean().clamp_min(torch.finfo(torch.float64).tiny) + damping).sqrt()
