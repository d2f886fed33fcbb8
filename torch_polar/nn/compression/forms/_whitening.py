"""Whitening a weight, so that an error in it measures the error in the model's outputs.

With Σ = E[x xᴴ] = L Lᴴ, the outputs' error is ‖(W − Ŵ) L‖. A Tucker fit needs one L per mode, so
Σ is taken as a Kronecker product of the moments along each input mode. The output modes are
weighted in the same way, by how much each direction moves the model's own outputs.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ....linalg import doubled, polar, squares
from ...layers import TuckerLayout, widened
from ..calibration import Rows, Sensitivity, Spread, apply_to_rows, gram_of, squared_norm

LONGEST_SIDE = 16384  # a layer with more outputs is a table, whose outputs are never held
LONG_AXIS = 8  # of a kernel
_LARGEST_MATRIX = 16384  # longer modes keep the diagonal of their moments only
_AMPLE_PATCHES = 2**16
_TINY = torch.finfo(torch.float64).tiny


def diagonal_of(blocks: Tensor) -> Tensor:
    return blocks.diagonal(dim1=-2, dim2=-1).real


def damped(gram: Tensor, samples: float, ridge: float = 0) -> Tensor:
    """Gram matrices scaled to a mean eigenvalue of one, and damped.

    The fewer the samples, the more is kept of the directions in which they happened not to vary.
    ``ridge`` adds that share of a typical channel's energy, for data unlike the samples.
    """
    size, gram = gram.shape[-1], doubled(gram)
    gram = gram / diagonal_of(gram).mean().clamp_min(_TINY)
    diagonal = diagonal_of(gram)
    # Rounding can make a single-precision Gram matrix indefinite by about size · eps.
    rounding = 1e-6 + 2e-7 * size * diagonal
    # A few channels of a transformer are thousands of times as strong as the rest.
    ceiling = diagonal.quantile(0.98, -1, keepdim=True)
    typical = diagonal.minimum(ceiling).mean(-1, keepdim=True).clamp_min(1e-6)
    diagonal += rounding + (0.01 * size / samples + ridge) * typical
    return gram


def root_of(moments: Tensor) -> Tensor:
    """L with L Lᴴ = moments, for each matrix.

    The rounding of a long sum can leave singular moments more indefinite than ``damped`` allows
    for. Their diagonal is then raised, by no more than it takes.
    """
    diagonal = diagonal_of(moments)
    floor = diagonal + diagonal.mean(-1, keepdim=True).clamp_min(1e-12)
    root, failed = torch.linalg.cholesky_ex(moments)
    for share in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1):
        if failed.any():
            moments = moments + torch.diag_embed(share * floor * (failed > 0)[..., None])
            root, failed = torch.linalg.cholesky_ex(moments)
    if failed.any():
        raise ValueError(
            "a layer's activations on the calibration are not finite, or too large to be squared; "
            "pass inputs of the scale that the model expects"
        )
    return root


@dataclass(frozen=True)
class Whitening:
    """The moments along some modes of a weight.

    Attributes:
        moments: For each, blocks ``(groups, count, size, size)`` along the diagonal of a matrix
            whose eigenvalues average about one.
        scale: What a whitened error of norm one costs the model, if that is known.
    """

    moments: dict[int, Tensor]
    scale: float | None = None

    @classmethod
    def of(
        cls,
        dense: Any,
        layout: TuckerLayout,
        inputs: Rows | Tensor | None,
        sensitivity: Sensitivity | None,
        spread: Spread,
    ) -> "Whitening":
        """``inputs`` are the layer's, or for an embedding the counts of its rows."""
        if inputs is None:
            return cls({})
        shrinkage, between = spread
        rows, columns = range(layout.split), range(layout.split, len(layout.shape))
        if isinstance(inputs, Tensor):
            moments, scale = _row_frequencies(dense, layout, inputs), 1 / dense.num_embeddings
            moments |= _output_moments(layout, columns, sensitivity, shrinkage)
        else:
            moments, scale = _input_moments(dense, layout, inputs, shrinkage)
            moments |= _output_moments(layout, rows, sensitivity, shrinkage)
        if sensitivity is None:
            return cls(moments)
        moments |= _pooled(moments, layout, sensitivity.gain(1))
        return cls(moments, scale * sensitivity.scale * sensitivity.gain(between))

    @classmethod
    def of_outputs(
        cls, layout: TuckerLayout, sensitivity: Sensitivity | None, shrinkage: float
    ) -> "Whitening":
        """The weights of the output modes alone."""
        return cls(_output_moments(layout, range(layout.split), sensitivity, shrinkage))

    @functools.cached_property
    def roots(self) -> dict[int, Tensor]:
        """Lᵀ for each block."""
        return {mode: root_of(blocks).mT for mode, blocks in self.moments.items()}

    def without(self, mode: int) -> "Whitening":
        return Whitening({m: x for m, x in self.moments.items() if m != mode}, self.scale)

    def matrix(self, mode: int, index: Tensor) -> Tensor:
        """The moments among some entries of an ungrouped mode: one matrix per row of ``index``."""
        if mode not in self.moments:
            return torch.eye(index.shape[1], dtype=torch.float64).expand(len(index), -1, -1)
        blocks = self.moments[mode][0]
        index = index.to(blocks.device)
        block, place = index // blocks.shape[1], index % blocks.shape[1]
        found = blocks[block[:, :, None], place[:, :, None], place[:, None]]
        return found if len(blocks) == 1 else found * (block[:, :, None] == block[:, None])

    def apply(self, stack: Tensor) -> Tensor:
        for mode, root in self.roots.items():
            moved = stack.movedim(mode + 1, 1)
            product = _times(root.to(stack), moved.flatten(2))
            stack = product.view(moved.shape).movedim(1, mode + 1)
        return stack

    def undo(self, mode: int, factor: Tensor) -> tuple[Tensor, Tensor]:
        """From a whitened factor F, the weight's factor U and the map P to its coordinates.

        U P = L⁻ᵀ F Fᴴ Lᵀ is the projection that costs the outputs least, and U is orthonormal.
        """
        if mode not in self.roots:
            return factor, factor.mH
        basis = doubled(factor)
        orthonormal, stretch = polar(self.coloured(mode, basis))
        projection = stretch @ _times(self.roots[mode].to(basis).mH, basis).mH
        return orthonormal.to(factor), projection.to(factor)

    def coloured(self, mode: int, factor: Tensor) -> Tensor:
        """L⁻ᵀ F: the columns of a whitened factor F, in the weight's own coordinates."""
        if mode not in self.roots:
            return factor
        root = self.roots[mode].to(factor)
        blocks = factor.unflatten(1, root.shape[1:3])
        return torch.linalg.solve_triangular(root, blocks, upper=True).flatten(1, 2)


def scales_of(whitenings: Mapping[str, Whitening]) -> tuple[dict[str, float], bool]:
    """The scales of several layers, and whether they are known. If one is not, all count alike."""
    scales = {name: x.scale for name, x in whitenings.items() if x.scale}
    known = len(scales) == len(whitenings)
    return scales if known else dict.fromkeys(whitenings, 1.0), known


def _times(blocks: Tensor, matrices: Tensor) -> Tensor:
    """The product of block-diagonal matrices with matrices ``(groups, size, -1)``."""
    parts = matrices.unflatten(1, blocks.shape[1:3])
    if blocks.shape[:2] == (1, 1):
        return apply_to_rows(matrices.mT, blocks[0])
    return (blocks * parts if blocks.shape[2] == 1 else blocks @ parts).flatten(1, 2)


def _input_moments(
    dense: Any, layout: TuckerLayout, inputs: Rows, shrinkage: float
) -> tuple[dict[int, Tensor], float]:
    """The moments along each input mode, and the mean square of an input."""
    taps = math.prod(layout.weight_shape[2:])
    later = range(layout.split + 1, len(layout.shape))
    modes = [layout.split, *(mode for mode in later if layout.sizes[mode] > 1)]
    stack = layout.stack(widened(dense.weight))
    grams: dict[int, Any] = dict.fromkeys(modes, 0)
    counts, energy, measured = dict.fromkeys(modes, 0), 0.0, 0
    # Each of a kernel's taps gives a sample of the channels, so fewer patches do.
    stride = min(max(inputs.count * taps // _AMPLE_PATCHES, 1), taps, 4)
    for chunk in inputs:
        rows = chunk[:, ::stride] - inputs.mean if absorbs_mean(dense) else chunk[:, ::stride]
        if taps > 1:
            some = rows[:, :: math.ceil(inputs.count / stride / 1024)]
            energy += squared_norm(apply_to_rows(stack.flatten(2), some))
            measured += some.shape[1]
        rows = rows.unflatten(2, layout.sizes[layout.split :])
        for mode in modes:
            # The few moments of a kernel axis need only some of the channels.
            skip = 1 if mode < layout.feature_modes else max(rows.numel() * len(inputs) >> 22, 1)
            fibres = rows[:, :, ::skip].movedim(mode - layout.split + 2, -1).flatten(1, -2)
            if layout.sizes[mode] > _LARGEST_MATRIX:
                grams[mode] += squares(fibres).sum(1)[..., None, None]
            else:
                grams[mode] += gram_of(fibres)[:, None]
            counts[mode] += fibres.shape[1]
    moments = {}
    for mode, gram in grams.items():
        # Close neighbours go together in much the same way in all data.
        varies = mode < layout.feature_modes or layout.sizes[mode] >= LONG_AXIS
        moments[mode] = damped(gram, counts[mode], shrinkage * varies)
    if taps == 1:
        return moments, float(diagonal_of(grams[modes[0]]).double().mean()) / counts[modes[0]]
    # Channels and taps are not independent, so the scale is measured.
    plain = Whitening({mode: damped(gram, math.inf) for mode, gram in grams.items()})
    return moments, energy / measured / (squared_norm(plain.apply(stack)) or 1)


def _pooled(moments: Mapping[int, Tensor], layout: TuckerLayout, gain: float) -> dict[int, Tensor]:
    """The moments along a kernel's axes, where errors that are the same everywhere add up.

    Such an error costs ``gain`` times as much, and it is made by the sum of a kernel's taps. The
    differences between the taps make errors that cancel once the positions are pooled.
    """
    axes = [mode for mode in moments if mode >= layout.feature_modes]
    constant = max(gain, 1) ** (1 / max(len(axes), 1)) - 1
    return {mode: (moments[mode] + constant) / (1 + constant) for mode in axes}


def absorbs_mean(dense: Any) -> bool:
    """Whether a fit gives the layer's bias the mean error. That of a table's layer stays."""
    return dense.bias is not None and len(dense.weight) <= LONGEST_SIDE


def _output_moments(
    layout: TuckerLayout, modes: range, sensitivity: Sensitivity | None, shrinkage: float
) -> dict[int, Tensor]:
    if sensitivity is None:
        return {}
    blocks = sensitivity.moments()
    if blocks.shape[2] == 1 and len(modes) == 1:
        return {modes[0]: _smoothed(blocks.real)}
    if len(modes) == 1:
        return {modes[0]: damped(blocks, math.inf, shrinkage)}
    if blocks.shape[2] == 1:
        return {}
    sizes, whole, moments = [layout.sizes[m] for m in modes], torch.block_diag(*blocks[0]), {}
    for axis, mode in enumerate(modes):
        around = (math.prod(sizes[:axis]), sizes[axis], -1)
        gram = torch.einsum("aibajb->ij", whole.unflatten(1, around).unflatten(0, around))
        moments[mode] = damped(gram[None, None], math.inf)
    return moments


def _row_frequencies(
    dense: nn.Embedding, layout: TuckerLayout, counts: Tensor
) -> dict[int, Tensor]:
    """An index is a one-hot input, whose moments are the frequencies of the rows."""
    counts = counts.double()
    if dense.padding_idx is not None:
        counts[dense.padding_idx] = 0
    counts = counts.reshape(*layout.sizes[: layout.split], 1)
    return {
        mode: _smoothed(counts.movedim(mode, 0).flatten(1).sum(1)[None, :, None, None])
        for mode in range(layout.split)
    }


def _smoothed(weights: Tensor) -> Tensor:
    """Most of a vocabulary is missing from a few batches, and must not be given up."""
    weights = doubled(weights)
    return weights / weights.mean().clamp_min(_TINY) + 0.25
